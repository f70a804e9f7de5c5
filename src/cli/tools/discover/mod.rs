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
use crate::client::{SWEEP_RATE, Transport};
use crate::wire::Version;

/// Find devices, and print them as an inventory
///
/// The column `model` has each device's identifier. A sweep asks each address in the protocol given. A broadcast always uses protocol 1.1's
/// discovery, on ports 8384 and 50000.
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
        let ports = |versions: &[Version]| match self.port {
            Some(port) => vec![port.get()],
            None => versions.iter().map(|version| version.default_port()).collect(),
        };
        let transport = Transport::open(self.connection.sources())?;
        let mut findings = Findings::default();
        let search = async {
            match &self.target {
                Target::Sweep(subnet) => {
                    let port = ports(&[settings.version])[0];
                    search::sweep(*subnet, port, self.rate, settings, transport, &mut findings)
                        .await
                }
                Target::Broadcast(addresses) => {
                    search::broadcast(
                        addresses,
                        &ports(&[Version::V1_1, Version::V1_0]),
                        &settings,
                        transport,
                        &mut findings,
                    )
                    .await
                }
            }
        };
        let searched = stop.interrupts(search).await;

        print(findings.inventory()?.trim_end())?;
        searched?;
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
}
