//! `marathontp simulate`

use std::path::PathBuf;
use std::time::Duration;

use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{counted, print, print_all};
use crate::cli::stop::Stop;
use crate::input::{parse_duration, parse_period};
use crate::list::ExchangeList;
use crate::simulator::{Conditions, MAX_DEVICES, Simulator};
use crate::text::json;

/// Run a fleet of made-up devices on loopback, and print its fleet file
#[derive(clap::Args)]
#[command(after_help = "Example: marathontp simulate --devices 1000 --loss 5% > fleet.toml")]
pub(in crate::cli) struct Arguments {
    /// A list's path, or the name of a built-in list; its sources and sinks are not run
    #[arg(default_value = "pump-station")]
    list: PathBuf,
    /// How many, at 127.1.0.1 and up
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_DEVICES)))]
    devices: u32,
    /// The chance that a datagram is lost, in each direction: 0.05 or 5%
    #[arg(long, value_name = "P", default_value = "0", value_parser = parse_chance)]
    loss: f64,
    /// Add this to each round trip
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    delay: Duration,
    /// The devices' UDP port; 0 takes a free one
    #[arg(long, default_value_t = 0)]
    port: u16,
    /// The interval in the fleet file
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_period)]
    interval: Duration,
    /// Serve no catalog and no long reads, like devices of other makes
    #[arg(long)]
    plain: bool,
}

fn parse_chance(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let chance = number.parse::<f64>().ok().map(|number| number / whole);
    chance.filter(|chance| (0.0..=1.0).contains(chance)).ok_or("give 0 to 1, or 0% to 100%")
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let list = ExchangeList::load(&self.list)?;
        let mut stop = Stop::listen()?;
        let mut simulator = Simulator::bind(
            list,
            self.devices,
            self.port,
            Conditions { loss: self.loss, delay: self.delay },
        )
        .map_err(|cause| {
            Failure::Failed(format!("cannot listen on port {}: {cause}", self.port))
        })?;
        if self.plain {
            simulator.drop_catalog();
        }

        // The fleet file may be saved anywhere.
        let list = if self.list.is_file() { std::path::absolute(&self.list)? } else { self.list };
        let (list, interval) =
            (json::printable(&list.to_string_lossy()), humantime::format_duration(self.interval));
        print(format_args!("[defaults]\nlist = {list}\ninterval = \"{interval}\""))?;
        let digits = self.devices.to_string().len();
        print_all((1..).zip(simulator.addresses()).map(|(number, address): (u32, _)| {
            format!("\n[[device]]\nname = \"sim-{number:0digits$}\"\naddress = \"{address}\"")
        }))?;

        tracing::info!(
            "simulating {}",
            counted(simulator.addresses().count(), "device", "devices")
        );
        stop.ends(async { Err(simulator.run().await.into()) }).await
    }
}
