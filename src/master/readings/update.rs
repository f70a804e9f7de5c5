//! Changes one device's status, the same way whichever link brought the news.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::{Audience, EntryError, Health, Identity, RttHistory, Slot, Status};
use crate::list::{ExchangeList, Position};
use crate::master::Device;
use crate::text::Printable;

/// The time on both clocks. Only timestamps come from the wall.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub(crate) instant: Instant,
    pub(crate) wall: SystemTime,
}

impl Now {
    pub(crate) fn read() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum StatusChange<'a> {
    Up(bool),
    Entry(&'a Arc<ExchangeList>, Position, &'a Slot),
}

/// Is told of every change. It runs in the poller's loop, so it must not wait.
pub(crate) trait Observer: Send + Sync {
    fn observe(&self, now: Now, device: &Device, change: StatusChange<'_>);
}

/// A scrape sees all of an update, or none of it.
pub(crate) struct Update<'a> {
    pub(crate) device: &'a Device,
    pub(crate) status: &'a mut Status,
    pub(crate) rtt_history: &'a mut RttHistory,
    pub(super) audience: &'a Audience,
    pub(super) now: Now,
}

impl Update<'_> {
    /// The device was heard from.
    pub(crate) fn up(&mut self) {
        self.status.last_success = Some(self.now.wall);
        match std::mem::replace(&mut self.status.health, Health::Up) {
            Health::Up => return,
            Health::Unknown => {}
            Health::Down(_) => {
                if let Some(skipped) = self.audience.log.lock().admit(self.now.instant) {
                    tracing::info!("{} is up{skipped}", Printable(&self.device.name));
                }
            }
        }
        self.status.values =
            vec![Err(EntryError::NotReported); self.status.list.entries().len()].into();
        self.tell(StatusChange::Up(true));
    }

    pub(crate) fn down(&mut self, reason: &str) {
        let status = &mut *self.status;
        (status.values, status.statistics, status.round_trip) = Default::default();
        if let Health::Up | Health::Unknown =
            std::mem::replace(&mut status.health, Health::Down(reason.into()))
        {
            if let Some(skipped) = self.audience.log.lock().admit(self.now.instant) {
                tracing::warn!(
                    "{} is down: {}{skipped}",
                    Printable(&self.device.name),
                    Printable(reason)
                );
            }
            self.tell(StatusChange::Up(false));
        }
    }

    /// Does nothing unless the device is up.
    pub(crate) fn set(&mut self, position: Position, slot: Slot) {
        if self.status.values.get(position.0).is_some_and(|old| *old != slot) {
            self.tell(StatusChange::Entry(&self.status.list, position, &slot));
            self.status.values[position.0] = slot;
        }
    }

    pub(crate) fn identify(&mut self, part: fn(&mut Identity) -> &mut Box<str>, text: &str) {
        let known = part(Arc::make_mut(&mut self.status.identity));
        if **known != *text {
            *known = text.into();
        }
    }

    fn tell(&self, change: StatusChange<'_>) {
        if let Some(observer) = &self.audience.observer {
            observer.observe(self.now, self.device, change);
        }
    }
}
