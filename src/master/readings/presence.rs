//! Devices that dial in: up for as long as their connection lasts.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::connection::{Connection, WriteQueue};
use super::{DeviceIndex, DownCause, EntryError, FleetState, IdentityPart, Now, Readings, Update};
use crate::master::{Device, WriteOrder, WriteOutcome};

/// How many writes may wait for one connection.
const WAITING_WRITES: usize = 8;

/// A connection's hold on its device, until a later connection or a reload takes it away.
pub(crate) struct Presence {
    readings: Arc<Readings>,
    name: Arc<str>,
    writes: mpsc::Receiver<Box<WriteOrder>>,
    /// Closes when the hold is lost.
    hold: oneshot::Sender<Infallible>,
}

impl Readings {
    /// Marks `device` as up. `None` if a reload has changed it since it was looked up.
    pub(crate) fn connect(self: &Arc<Self>, device: &Device, peer: SocketAddr) -> Option<Presence> {
        let fleet_state = self.fleet_state.read();
        let index = fleet_state
            .find(&device.name)
            .filter(|&index| fleet_state.device(index).endpoint == device.endpoint)?;
        let (write_queue, writes) = mpsc::channel(WAITING_WRITES);
        let (now, (hold, keep_open)) = (Now::read(), oneshot::channel());
        fleet_state.attach(now, index, Connection::new(now.instant, peer, write_queue, keep_open));
        fleet_state.update(index, now, |update| {
            update.up();
            let list = Arc::clone(&update.status.layout.list);
            // What an earlier connection reported goes with it.
            list.positions()
                .for_each(|(position, _)| update.set(position, Err(EntryError::NotReported)));
            let identity = &mut update.status.identity;
            identity.set(IdentityPart::Address, &peer.ip().to_string());
            identity.set(IdentityPart::Serial, list.serial().unwrap_or_default());
            identity.set(IdentityPart::Identifier, list.identifier());
        });
        Some(Presence { readings: Arc::clone(self), name: Arc::clone(&device.name), writes, hold })
    }
}

impl FleetState {
    pub(in crate::master) fn write_queue(&self, index: DeviceIndex) -> Option<WriteQueue> {
        let state = self.states[index.0].lock();
        state.connection.as_ref().map(|connection| connection.write_queue.clone())
    }

    fn attach(&self, now: Now, index: DeviceIndex, mut connection: Connection) {
        let current = &mut self.states[index.0].lock().connection;
        if let Some(rival) =
            current.take().and_then(|previous| connection.take_over_from(*previous))
        {
            self.notifier.log_rivals(now, self.device(index), [rival, connection.peer]);
        }
        *current = Some(Box::new(connection));
    }
}

impl Presence {
    /// `None` once the hold is lost.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Update<'_>) -> T) -> Option<T> {
        let fleet_state = self.readings.fleet_state.read();
        let index = fleet_state.find(&self.name).filter(|_| !self.hold.is_closed())?;
        Some(fleet_state.update(index, Now::read(), change))
    }

    /// `None` as soon as the hold is lost, even if the link is not ready for a write.
    pub(crate) async fn next_write(&mut self, is_ready: bool) -> Option<Box<WriteOrder>> {
        tokio::select! {
            biased;
            () = self.hold.closed() => None,
            order = self.writes.recv(), if is_ready => order,
        }
    }

    pub(crate) fn leave(self, reason: &str) {
        self.update(|update| update.down(DownCause::NotConnected, reason));
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.writes.close();
        while let Ok(order) = self.writes.try_recv() {
            let _ = order.done.send(WriteOutcome::NotSent("the connection ended first".to_owned()));
        }
    }
}

#[cfg(test)]
#[cfg(feature = "iot")]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::master::Fleet;
    use crate::master::readings::Health;
    use crate::testing::{Files, list_of};

    /// With the device `pump`, if it has a key.
    fn fleet(key: Option<&str>) -> Fleet {
        let files = Files::new();
        let device = key.map(|key| {
            files.write("key", key);
            "[[device]]\nname = 'pump'\niot-key-file = 'key'"
        });
        files.fleet(&format!("[iot]\nlisten = ':1'\n{}", device.unwrap_or_default())).unwrap()
    }

    fn connected() -> (Arc<Readings>, Presence) {
        let readings = Arc::new(Readings::new(fleet(Some("old")), None));
        let peer = ([10, 0, 0, 1], 1).into();
        let presence = readings.connect(readings.fleet_state().device(DeviceIndex(0)), peer);
        (readings, presence.unwrap())
    }

    fn is_told_to_end(presence: &mut Presence, is_ready: bool) -> bool {
        let next = pin!(presence.next_write(is_ready));
        matches!(next.poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(None))
    }

    #[test]
    fn a_removed_device_loses_its_connection_while_a_scrape_is_stalled() {
        let (readings, mut presence) = connected();
        let _first_scrape = readings.fleet_state();
        readings.reload(Now::read(), fleet(Some("old")));
        assert!(!is_told_to_end(&mut presence, true));

        let _second_scrape = readings.fleet_state();
        readings.reload(Now::read(), fleet(None));
        assert!(is_told_to_end(&mut presence, true) && is_told_to_end(&mut presence, false));
        readings.reload(Now::read(), fleet(Some("new")));
        assert_eq!(presence.update(|update| update.up()), None);
        assert_ne!(readings.fleet_state().status(DeviceIndex(0)).health, Health::Up);
    }

    #[test]
    fn a_waiting_write_is_not_sent_to_a_device_whose_key_has_changed() {
        let (readings, mut presence) = connected();
        let queue = readings.fleet_state().write_queue(DeviceIndex(0)).unwrap();
        let entry = list_of(&[("enabled", "boolean", "")]).entries()[0].clone();
        let (done, mut outcome) = oneshot::channel();
        assert!(
            queue
                .try_send(Box::new(WriteOrder {
                    serial: None,
                    entry,
                    value: true.into(),
                    deadline: Now::read().instant,
                    done
                }))
                .is_ok()
        );

        readings.reload(Now::read(), fleet(Some("new")));
        assert!(is_told_to_end(&mut presence, true));
        drop(presence);
        assert!(matches!(outcome.try_recv(), Ok(WriteOutcome::NotSent(_))));
    }
}
