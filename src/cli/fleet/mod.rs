//! The commands that come with the master.

mod demo;
#[cfg(any(feature = "ulep", feature = "iot"))]
mod listen;
mod master;
mod shard_port;
mod simulate;
#[cfg(feature = "utp")]
mod tail;

pub(super) use self::master::summary_of;
use super::failure::Outcome;

#[derive(clap::Subcommand)]
pub(super) enum FleetCommand {
    Master(master::Arguments),
    Demo(demo::Arguments),
    Simulate(simulate::Arguments),
    #[cfg(feature = "utp")]
    Tail(tail::Arguments),
}

impl FleetCommand {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::Master(arguments) => arguments.run().await,
            Self::Demo(arguments) => arguments.run().await,
            Self::Simulate(arguments) => arguments.run().await,
            #[cfg(feature = "utp")]
            Self::Tail(arguments) => arguments.run().await,
        }
    }
}
