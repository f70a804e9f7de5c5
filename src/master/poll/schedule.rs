//! When each device is due: at a stable offset within its interval.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

use crate::master::device::{Phase, Tick};
use crate::master::fleet::DeviceId;

/// New devices need not wait for their offset, but their first polls are this far apart.
const FIRST_POLL_SPACING: Duration = Duration::from_millis(1);

pub(super) struct Schedule {
    epoch: Instant,
    /// No slot is empty.
    slots: BTreeMap<Tick, VecDeque<DeviceId>>,
}

impl Schedule {
    pub(super) fn new(epoch: Instant) -> Self {
        Self { epoch, slots: BTreeMap::new() }
    }

    /// Plans the first poll of a device, one of `new_devices`.
    pub(super) fn add(
        &mut self,
        now: Instant,
        device: DeviceId,
        phase: Phase,
        interval: Duration,
        new_devices: usize,
    ) {
        let spread = FIRST_POLL_SPACING.saturating_mul(new_devices.try_into().unwrap_or(u32::MAX));
        let now = Tick::at(self.epoch, now);
        let first = if spread < interval {
            now + phase.offset(spread)
        } else {
            phase.next_after(now, interval)
        };
        self.slots.entry(first).or_default().push_back(device);
    }

    /// Some devices that are due. Each goes back in with [`repeat`](Self::repeat).
    pub(super) fn pop_due<const N: usize>(
        &mut self,
        now: Instant,
    ) -> Option<(Tick, ArrayVec<DeviceId, N>)> {
        let now = Tick::at(self.epoch, now);
        let mut slot = self.slots.first_entry().filter(|slot| *slot.key() <= now)?;
        let count = slot.get().len().min(N);
        let due = (*slot.key(), slot.get_mut().drain(..count).collect());
        if slot.get().is_empty() {
            slot.remove();
        }
        Some(due)
    }

    /// Plans the poll after the one due at `last`. Returns how many ticks were missed since.
    pub(super) fn repeat(
        &mut self,
        now: Instant,
        (last, device): (Tick, DeviceId),
        phase: Phase,
        interval: Duration,
    ) -> u64 {
        let now = Tick::at(self.epoch, now);
        let next = phase.next_after(now.max(last + interval / 2), interval);
        self.slots.entry(next).or_default().push_back(device);
        now.periods_since(last, interval)
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&DeviceId) -> bool) {
        self.slots.retain(|_, devices| {
            devices.retain(&keep);
            !devices.is_empty()
        });
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.slots.keys().next().map(|tick| tick.instant(self.epoch))
    }
}
