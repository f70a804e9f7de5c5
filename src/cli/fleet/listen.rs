//! Starts the listeners that a fleet file asks for.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;

use tokio::task::JoinSet;

use crate::link;
use crate::link::listen::{self, Descriptors, Host};
use crate::master::Master;
use crate::net::Listener;

/// They stop when this is dropped.
pub(super) fn for_devices(master: &Master) -> io::Result<JoinSet<Infallible>> {
    let (fleet_state, descriptors) = (master.readings.fleet_state(), Descriptors::claim()?);
    let mut listeners = JoinSet::new();
    #[cfg(feature = "ulep")]
    if let Some(ulep) = &fleet_state.fleet.links.ulep {
        listeners.spawn(open::<link::ulep::host::UlepHost>(ulep.listen, master, &descriptors)?);
    }
    #[cfg(feature = "iot")]
    if let Some(iot) = &fleet_state.fleet.links.iot {
        listeners.spawn(open::<link::iot::host::IotHost>(iot.listen, master, &descriptors)?);
    }
    Ok(listeners)
}

fn open<H: Host>(
    address: SocketAddr,
    master: &Master,
    descriptors: &Descriptors,
) -> io::Result<impl Future<Output = Infallible> + use<H>> {
    let listener = Listener::bind(address)?;
    tracing::info!("listening for {} on {}", H::PROTOCOL, listener.address());
    Ok(listen::serve::<H>(listener, master.readings.clone(), descriptors.clone()))
}
