//! What a daemon keeps about itself: its own metrics, its rate limits and its watchdog.

mod histogram;
pub(crate) mod metrics;
mod recorder;
pub(crate) mod throttle;
pub(crate) mod watchdog;

pub(crate) use recorder::OwnMetrics;
