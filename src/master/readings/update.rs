//! Changes one device's status, the same way whichever link brought the news.

use std::sync::Arc;

use super::notifier::Notifier;
use super::{DownCause, EntryError, Health, Now, RttHistory, Slot, Status, StatusChange};
use crate::list::{Entry, Position};
use crate::master::Device;
use crate::master::catalog::{Layout, Withheld};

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
        self.status.last_success = Some(self.now.wall.into());
        match std::mem::replace(&mut self.status.health, Health::Up) {
            Health::Up => return,
            Health::Unknown => {}
            Health::Down(..) => self.notifier.log_up(self.now, self.device),
        }
        let entries = self.status.layout.list.entries();
        self.status.values = entries.iter().map(|_| Err(EntryError::NotReported)).collect();
        self.notify(StatusChange::Up(true));
    }

    pub(crate) fn down(&mut self, cause: DownCause, reason: &str) {
        self.clear();
        let down = Health::Down(cause, Arc::new(reason.to_owned()));
        if let Health::Up | Health::Unknown = std::mem::replace(&mut self.status.health, down) {
            self.notifier.log_down(self.now, self.device, reason);
            self.notify(StatusChange::Up(false));
        }
    }

    /// A device that was up may or may not be any more.
    pub(crate) fn forget(&mut self) {
        if self.status.health == Health::Up {
            self.clear();
            self.status.health = Health::Unknown;
        }
    }

    fn clear(&mut self) {
        let status = &mut *self.status;
        (status.values, status.statistics, status.round_trip) = Default::default();
    }

    /// Changes to the layout under which the next values are set. Only what differs is news.
    pub(crate) fn adopt(&mut self, layout: &Arc<Layout>) {
        if Arc::ptr_eq(&self.status.layout, layout) {
            return;
        }
        let old = Arc::clone(&self.status.layout);
        for ((position, entry), slot) in old.list.positions().zip(self.status.values.iter()) {
            if slot.is_ok() && layout.list.namesake(entry).is_none() {
                let lacks_catalog = layout.catalog_error().is_some();
                let reason = if lacks_catalog { Withheld::NoCatalog } else { Withheld::NotFound };
                self.notify(StatusChange::Entry(&old, position, &Err(reason.into())));
            }
        }
        let old_position = |entry: &Entry| {
            old.list.namesake(entry).filter(|&at| old.list.at(at).unit() == entry.unit())
        };
        self.status.change_layout(Arc::clone(layout), old_position);
    }

    /// Does nothing unless the device is up.
    pub(crate) fn set(&mut self, position: Position, slot: Slot<'_>) {
        if self.notifier.has_observer() && self.is_news(position, &slot) {
            self.notify(StatusChange::Entry(&self.status.layout, position, &slot));
        }
        self.status.values.set(position, slot);
    }

    fn is_news(&self, position: Position, slot: &Slot<'_>) -> bool {
        let is_excused = |slot: &Slot<'_>| {
            slot.as_ref().is_err_and(|&error| self.status.is_excused(position, error))
        };
        let old = self.status.values.get(position);
        old.is_some_and(|old| old != *slot && !(is_excused(&old) && is_excused(slot)))
    }

    /// Gives each entry that is not read its reason.
    pub(in crate::master) fn set_withheld(&mut self) {
        let layout = Arc::clone(&self.status.layout);
        layout.withheld().for_each(|(position, reason)| self.set(position, Err(reason.into())));
    }

    fn notify(&self, change: StatusChange<'_>) {
        self.notifier.notify(self.now, self.device, change);
    }
}
