//! What a daemon keeps about itself: its own metrics, its heap, its clock, its rate limits and its watchdog.

#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "`mallopt` has no safe wrapper"))]
pub(crate) mod allocator;
pub(crate) mod clock;
mod histogram;
pub(crate) mod metrics;
pub(crate) mod queues;
mod recorder;
pub(crate) mod throttle;
pub(crate) mod watchdog;

pub(crate) use recorder::OwnMetrics;
