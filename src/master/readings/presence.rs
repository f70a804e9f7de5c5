//! Devices that dial in: up for as long as their connection lasts.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::device_state::WriteQueue;
use super::{DeviceIndex, EntryError, FleetState, Now, Readings, Update};
use crate::master::{Device, WriteOrder, WriteOutcome};

/// How many writes may wait for one connection.
const WAITING_WRITES: usize = 8;

/// A connection's hold on its device, until a later connection or a reload takes it away.
pub(crate) struct Presence {
    readings: Arc<Readings>,
    name: Arc<str>,
    writes: mpsc::Receiver<Box<WriteOrder>>,
}

impl Readings {
    /// Marks `device` as up. `None` if a reload has changed it since it was looked up.
    pub(crate) fn connect(self: &Arc<Self>, device: &Device, peer: IpAddr) -> Option<Presence> {
        let fleet_state = self.fleet_state.read();
        let index = fleet_state
            .find(&device.name)
            .filter(|&index| fleet_state.device(index).endpoint == device.endpoint)?;
        let (write_queue, writes) = mpsc::channel(WAITING_WRITES);
        fleet_state.states[index.0].lock().write_queue = Some(write_queue);
        fleet_state.update(index, Now::read(), |update| {
            update.up();
            let list = Arc::clone(&update.status.list);
            // What an earlier connection reported goes with it.
            list.positions()
                .for_each(|(position, _)| update.set(position, Err(EntryError::NotReported)));
            update.identify(|identity| &mut identity.address, &peer.to_string());
            update.identify(|identity| &mut identity.serial, list.serial().unwrap_or_default());
            update.identify(|identity| &mut identity.identifier, list.identifier());
        });
        Some(Presence { readings: Arc::clone(self), name: Arc::clone(&device.name), writes })
    }
}

impl FleetState {
    pub(in crate::master) fn write_queue(&self, index: DeviceIndex) -> Option<WriteQueue> {
        self.states[index.0].lock().write_queue.clone()
    }
}

impl Presence {
    /// `None` once the hold is lost.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Update<'_>) -> T) -> Option<T> {
        let fleet_state = self.readings.fleet_state.read();
        let index = fleet_state.find(&self.name).filter(|_| !self.writes.is_closed())?;
        Some(fleet_state.update(index, Now::read(), change))
    }

    /// `None` once the hold is lost.
    pub(crate) async fn next_write(&mut self) -> Option<Box<WriteOrder>> {
        self.writes.recv().await
    }

    pub(crate) fn leave(mut self, reason: &str) {
        self.update(|update| update.down(reason));
        self.writes.close();
        while let Ok(order) = self.writes.try_recv() {
            let _ = order.done.send(WriteOutcome::NotSent("the connection ended first".to_owned()));
        }
    }
}
