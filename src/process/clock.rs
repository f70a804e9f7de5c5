//! Time that goes on while the machine is suspended. An [`Instant`](std::time::Instant) does not.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use nix::time::ClockId;

/// Measures elapsed time, including time that the machine spent suspended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch {
    /// The start time, as a `CLOCK_BOOTTIME` reading.
    started: Duration,
}

impl Stopwatch {
    pub(crate) fn start() -> Self {
        Self::started_ago(Duration::ZERO)
    }

    pub(crate) fn started_ago(age: Duration) -> Self {
        Self { started: read(ClockId::CLOCK_BOOTTIME).saturating_sub(age) }
    }

    pub(crate) fn elapsed(self) -> Duration {
        read(ClockId::CLOCK_BOOTTIME).saturating_sub(self.started)
    }
}

/// How long the machine has been suspended since boot, in whole seconds. It never falls.
pub(crate) fn time_in_suspend() -> Duration {
    static SECONDS: AtomicU32 = AtomicU32::new(0);
    // In this order, a delay between the two readings can only make the difference too small.
    let measured = read(ClockId::CLOCK_BOOTTIME).saturating_sub(read(ClockId::CLOCK_MONOTONIC));
    let measured = u32::try_from(measured.as_secs()).unwrap_or(u32::MAX);
    Duration::from_secs(SECONDS.fetch_max(measured, Ordering::Relaxed).max(measured).into())
}

/// This cannot fail: Linux has had both clocks since 2.6.39.
fn read(clock: ClockId) -> Duration {
    clock.now().map(Duration::from).unwrap_or_default()
}
