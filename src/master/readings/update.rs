//! Changes one device's status, the same way whichever link brought the news.

use std::sync::Arc;

use super::notifier::Notifier;
use super::{EntryError, Health, Identity, Now, RttHistory, Slot, Status, StatusChange};
use crate::list::Position;
use crate::master::Device;

/// A scrape sees all of an update, or none of it.
pub(crate) struct Update<'a> {
    pub(crate) device: &'a Device,
    pub(crate) status: &'a mut Status,
    pub(crate) rtt_history: &'a mut RttHistory,
    pub(super) notifier: &'a Notifier,
    pub(super) now: Now,
}

impl Update<'_> {
    /// The device was heard from.
    pub(crate) fn up(&mut self) {
        self.status.last_success = Some(self.now.wall);
        match std::mem::replace(&mut self.status.health, Health::Up) {
            Health::Up => return,
            Health::Unknown => {}
            Health::Down(_) => self.notifier.log_up(self.now, self.device),
        }
        self.status.values =
            vec![Err(EntryError::NotReported); self.status.list.entries().len()].into();
        self.notify(StatusChange::Up(true));
    }

    pub(crate) fn down(&mut self, reason: &str) {
        let status = &mut *self.status;
        (status.values, status.statistics, status.round_trip) = Default::default();
        if let Health::Up | Health::Unknown =
            std::mem::replace(&mut status.health, Health::Down(reason.into()))
        {
            self.notifier.log_down(self.now, self.device, reason);
            self.notify(StatusChange::Up(false));
        }
    }

    /// Does nothing unless the device is up.
    pub(crate) fn set(&mut self, position: Position, slot: Slot) {
        if self.status.values.get(position.0).is_some_and(|old| *old != slot) {
            self.notify(StatusChange::Entry(&self.status.list, position, &slot));
            self.status.values[position.0] = slot;
        }
    }

    pub(crate) fn identify(&mut self, part: fn(&mut Identity) -> &mut Box<str>, text: &str) {
        let known = part(Arc::make_mut(&mut self.status.identity));
        if **known != *text {
            *known = text.into();
        }
    }

    fn notify(&self, change: StatusChange<'_>) {
        self.notifier.notify(self.now, self.device, change);
    }
}
