//! A device's place in time: a stable offset within any period, which follows from its name.

use std::ops::Add;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Offsets are rounded to slots, so that one wake-up and one system call serve many devices.
const SLOTS_PER_PERIOD: u32 = 50;
const LONGEST_SLOT: Duration = Duration::from_millis(50);

/// Microseconds since the poller's epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tick(u64);

#[derive(Clone, Copy)]
pub(crate) struct Phase(u64);

impl Tick {
    pub(crate) fn at(epoch: Instant, time: Instant) -> Self {
        Self(micros(time.saturating_duration_since(epoch)))
    }

    pub(crate) fn instant(self, epoch: Instant) -> Instant {
        epoch + Duration::from_micros(self.0)
    }

    pub(crate) fn periods_since(self, earlier: Self, period: Duration) -> u64 {
        (self.0 - earlier.0) / micros(period)
    }
}

impl Add<Duration> for Tick {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + micros(duration))
    }
}

impl Phase {
    pub(super) fn of(name: &str) -> Self {
        // With the shards' seed, a shard's devices might bunch.
        Self(xxh3_64_with_seed(name.as_bytes(), 1))
    }

    pub(crate) fn offset(self, period: Duration) -> Duration {
        Duration::from_micros(self.offset_micros(period))
    }

    /// The first tick after `after` that has this phase in `period`.
    pub(crate) fn next_after(self, Tick(after): Tick, period: Duration) -> Tick {
        let (offset, period) = (self.offset_micros(period), micros(period));
        Tick(after.checked_sub(offset).map_or(offset, |past| offset + (past / period + 1) * period))
    }

    /// Whether something that is read once in `period`, and was last at `last`, is due at `tick`.
    pub(super) fn is_due(self, period: Duration, last: Tick, tick: Tick) -> bool {
        let round = |tick: Tick| (tick.0 + self.offset_micros(period)) / micros(period);
        round(last) != round(tick)
    }

    fn offset_micros(self, period: Duration) -> u64 {
        let slot = micros((period / SLOTS_PER_PERIOD).min(LONGEST_SLOT)).max(1);
        self.0 % micros(period).max(1) / slot * slot
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
