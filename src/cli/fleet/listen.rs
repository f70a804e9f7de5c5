//! Starts the listeners that a fleet file asks for.

use std::convert::Infallible;
use std::net::SocketAddr;

use tokio::task::JoinSet;

use super::shard_port::bind_for_shard;
use crate::cli::failure::{Failure, Outcome};
use crate::input::{Problem, parse_listen};
use crate::link;
use crate::link::listen::{self, Descriptors, Host};
use crate::master::{Master, Shard};

/// With these, shards on one host can share a fleet file.
#[derive(clap::Args)]
pub(super) struct LinkFlags {
    /// Listen for ULEP here [default: `listen` in the fleet's `[ulep]`]
    #[cfg(feature = "ulep")]
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_ULEP_LISTEN", value_parser = parse_address)]
    ulep_listen: Option<SocketAddr>,
    /// Listen for IoT Protocol here [default: `listen` in the fleet's `[iot]`]
    #[cfg(feature = "iot")]
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_IOT_LISTEN", value_parser = parse_address)]
    iot_listen: Option<SocketAddr>,
}

fn parse_address(text: &str) -> Result<SocketAddr, Problem> {
    parse_listen(text, None)
}

impl LinkFlags {
    /// The listeners stop when the set is dropped.
    pub(super) fn listen(&self, master: &Master, shard: Shard) -> Outcome<JoinSet<Infallible>> {
        let fleet_state = master.readings.fleet_state();
        let (links, descriptors) = (&fleet_state.fleet.links, Descriptors::claim()?);
        let mut listeners = Listeners { master, shard, descriptors, tasks: JoinSet::new() };
        #[cfg(feature = "ulep")]
        listeners.open::<link::ulep::host::UlepHost>(
            "ulep",
            links.ulep.as_ref().map(|ulep| ulep.listen),
            self.ulep_listen,
        )?;
        #[cfg(feature = "iot")]
        listeners.open::<link::iot::host::IotHost>(
            "iot",
            links.iot.as_ref().map(|iot| iot.listen),
            self.iot_listen,
        )?;
        Ok(listeners.tasks)
    }
}

struct Listeners<'a> {
    master: &'a Master,
    shard: Shard,
    descriptors: Descriptors,
    tasks: JoinSet<Infallible>,
}

impl Listeners<'_> {
    fn open<H: Host + 'static>(
        &mut self,
        table: &str,
        in_file: Option<SocketAddr>,
        in_flag: Option<SocketAddr>,
    ) -> Outcome {
        let flag = format!("--{table}-listen");
        let address = match (in_file, in_flag) {
            (Some(in_file), _) => in_flag.unwrap_or(in_file),
            (None, None) => return Ok(()),
            (None, Some(_)) => {
                return Err(Failure::Usage(format!("{flag} needs [{table}] in the fleet file")));
            }
        };
        let listener = bind_for_shard(address, self.shard, &flag)?;
        tracing::info!("listening for {} on {}", H::PROTOCOL, listener.address());
        self.tasks.spawn(listen::serve::<H>(
            listener,
            self.master.clone(),
            self.descriptors.clone(),
        ));
        Ok(())
    }
}
