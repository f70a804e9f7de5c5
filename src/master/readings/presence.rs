//! Devices that dial in: up for as long as their connection lasts.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::{EntryError, Now, Readings, Roster, Seat, Update};
use crate::master::{Device, WriteOrder};

/// How many writes may wait for one connection.
const WAITING_WRITES: usize = 8;

/// Takes writes to a device's connection. Dropping it ends that connection.
pub(super) type Line = mpsc::Sender<Box<WriteOrder>>;

/// A connection's hold on its device, until a later connection or a reload takes it away.
pub(crate) struct Presence {
    readings: Arc<Readings>,
    name: Arc<str>,
    writes: mpsc::Receiver<Box<WriteOrder>>,
}

impl Readings {
    /// Marks `device` as up. `None` if a reload has changed it since it was looked up.
    pub(crate) fn connect(self: &Arc<Self>, device: &Device, peer: IpAddr) -> Option<Presence> {
        let roster = self.roster.read();
        let seat =
            roster.find(&device.name).filter(|&seat| roster.device(seat).reach == device.reach)?;
        let (line, writes) = mpsc::channel(WAITING_WRITES);
        roster.cells[seat.0].lock().line = Some(line);
        roster.update(seat, Now::read(), |update| {
            update.up();
            let list = update.device.list();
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

impl Roster {
    pub(in crate::master) fn line(&self, seat: Seat) -> Option<Line> {
        self.cells[seat.0].lock().line.clone()
    }
}

impl Presence {
    /// `None` once the hold is lost.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Update<'_>) -> T) -> Option<T> {
        let roster = self.readings.roster.read();
        let seat = roster.find(&self.name).filter(|_| !self.writes.is_closed())?;
        Some(roster.update(seat, Now::read(), change))
    }

    /// `None` once the hold is lost.
    pub(crate) async fn next_write(&mut self) -> Option<Box<WriteOrder>> {
        self.writes.recv().await
    }

    pub(crate) fn leave(self, reason: &str) {
        self.update(|update| update.down(reason));
    }
}
