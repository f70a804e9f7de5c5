//! `marathontp discover`

mod findings;
mod search;
mod target;

use std::num::{NonZeroU16, NonZeroU32};

use self::findings::Findings;
use self::target::Target;
use super::connection::Connection;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{counted, note, print};
use crate::cli::stop::Stop;
use crate::client::{SWEEP_RATE, Settings, Transport};
use crate::wire::Version;

/// Find devices, and print them as an inventory
///
/// The column `model` has each device's identifier. A sweep asks each address in the protocol given. A broadcast always uses protocol 1.1's
/// discovery, on ports 8384 and 50000. A keyed device is listed under the name that its key is for.
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A network to sweep, such as 10.0.0.0/24; a broadcast address; or `broadcast` for every attached network
    target: Target,
    /// Ask on this port alone
    #[arg(long)]
    port: Option<NonZeroU16>,
    /// Datagrams a second in a sweep, retries included
    #[arg(long, value_name = "N", default_value_t = SWEEP_RATE)]
    rate: NonZeroU32,
    #[command(flatten)]
    connection: Connection,
}

impl Arguments {
    pub(super) async fn run(self, stop: &mut Stop) -> Outcome {
        let settings = self.connection.settings()?.for_sweep();
        let mut findings = Findings::default();
        let search = self.search(settings, &mut findings);
        let searched = stop.interrupts(search).await;

        print(findings.inventory()?.trim_end())?;
        searched?;
        findings.left_out().for_each(note);
        if findings.len() == 0 {
            return Err(Failure::Failed(match self.target {
                Target::Sweep(_) => format!("no device answered\n{}", self.connection.advice()),
                Target::Broadcast(_) => "no device answered\n  help: a device that speaks only 1.0 is found by a sweep of its network".to_owned(),
            }));
        }
        let found = counted(findings.len(), "device", "devices");
        note(format_args!("found {found}: {}", findings.by_identifier()));
        findings.advice().into_iter().for_each(note);
        Ok(())
    }

    async fn search(&self, settings: Settings, findings: &mut Findings) -> Outcome {
        let ports = |versions: &[Version]| match self.port {
            Some(port) => vec![port.get()],
            None => versions.iter().map(|version| version.default_port()).collect(),
        };
        let mut transport = Transport::open(self.connection.sources())?;
        let addresses = match &self.target {
            Target::Sweep(subnet) => {
                let port = ports(&[settings.version])[0];
                let addresses = subnet.hosts().map(|host| (host, port).into());
                return search::sweep(addresses, self.rate, settings, transport, findings).await;
            }
            Target::Broadcast(addresses) => addresses,
        };
        let ports = ports(&[Version::V1_1, Version::V1_0]);
        if settings.key.is_none() {
            return search::broadcast(addresses, &ports, &settings, &mut transport, findings).await;
        }
        // What a broadcast brings is in clear, and says only whom to ask.
        let mut heard = Findings::default();
        search::broadcast(addresses, &ports, &settings, &mut transport, &mut heard).await?;
        search::sweep(heard.addresses(), self.rate, settings, transport, findings).await
    }
}
