//! When each device is due: at a stable offset within its interval.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::master::readings::DeviceIndex;

/// Offsets are rounded to slots, so that one wake-up and one system call serve many devices.
const SLOTS_PER_INTERVAL: u32 = 50;
const LONGEST_SLOT: Duration = Duration::from_millis(50);
/// New devices need not wait for their offset, but their first polls are this far apart.
const FIRST_POLL_SPACING: Duration = Duration::from_millis(1);

/// Microseconds since the schedule began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(u64);

impl Tick {
    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// A device's place in any period, from its name alone.
#[derive(Clone, Copy)]
pub(super) struct Phase(u64);

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Phase {
    pub(super) fn of(name: &str) -> Self {
        // With the shards' seed, a shard's devices might bunch.
        Self(xxh3_64_with_seed(name.as_bytes(), 1))
    }

    fn offset(self, period: Duration) -> u64 {
        let slot = micros((period / SLOTS_PER_INTERVAL).min(LONGEST_SLOT)).max(1);
        self.0 % micros(period).max(1) / slot * slot
    }

    /// Whether something that is read once in `period`, and was last at `last`, is due at `tick`.
    pub(super) fn is_due(self, period: Duration, last: Tick, tick: Tick) -> bool {
        let round = |tick: Tick| (tick.0 + self.offset(period)) / micros(period);
        round(last) != round(tick)
    }
}

pub(super) struct Schedule {
    epoch: Instant,
    /// No slot is empty.
    slots: BTreeMap<Tick, VecDeque<DeviceIndex>>,
}

impl Schedule {
    pub(super) fn new(epoch: Instant) -> Self {
        Self { epoch, slots: BTreeMap::new() }
    }

    /// Plans the first poll of a device, one of `new_devices`.
    pub(super) fn add(
        &mut self,
        now: Instant,
        index: DeviceIndex,
        phase: Phase,
        interval: Duration,
        new_devices: usize,
    ) {
        let spread = FIRST_POLL_SPACING.saturating_mul(new_devices.try_into().unwrap_or(u32::MAX));
        let first = match spread < interval {
            true => Tick(self.tick_at(now).0 + phase.offset(spread)),
            false => tick_after(self.tick_at(now), phase, interval),
        };
        self.slots.entry(first).or_default().push_back(index);
    }

    /// Some devices that are due. Each goes back in with [`repeat`](Self::repeat).
    pub(super) fn pop_due<const N: usize>(
        &mut self,
        now: Instant,
    ) -> Option<(Tick, ArrayVec<DeviceIndex, N>)> {
        let now = self.tick_at(now);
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
        (last, index): (Tick, DeviceIndex),
        phase: Phase,
        interval: Duration,
    ) -> u64 {
        let now = self.tick_at(now);
        let not_before = now.max(Tick(last.0 + micros(interval) / 2));
        self.slots.entry(tick_after(not_before, phase, interval)).or_default().push_back(index);
        (now.0 - last.0) / micros(interval)
    }

    /// Moves devices to new indices, and drops those that get none.
    pub(super) fn reindex(&mut self, new_index: impl Fn(DeviceIndex) -> Option<DeviceIndex>) {
        self.slots.retain(|_, indices| {
            *indices = indices.iter().copied().filter_map(&new_index).collect();
            !indices.is_empty()
        });
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.slots.keys().next().map(|&tick| self.instant_of(tick))
    }

    pub(super) fn instant_of(&self, tick: Tick) -> Instant {
        self.epoch + Duration::from_micros(tick.0)
    }

    pub(super) fn tick_at(&self, now: Instant) -> Tick {
        Tick(micros(now.saturating_duration_since(self.epoch)))
    }
}

fn tick_after(Tick(after): Tick, phase: Phase, interval: Duration) -> Tick {
    let (offset, interval) = (phase.offset(interval), micros(interval));
    Tick(after.checked_sub(offset).map_or(offset, |past| offset + (past / interval + 1) * interval))
}
