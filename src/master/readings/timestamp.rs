//! A time on the wall clock, in half the memory of a `SystemTime`.

use std::num::NonZeroU64;
use std::time::{SystemTime, UNIX_EPOCH};

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(NonZeroU64);

impl Timestamp {
    pub(crate) fn seconds(self) -> f64 {
        self.0.get() as f64 / 1000.0
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        Self(NonZeroU64::new(millis.try_into().unwrap_or(u64::MAX)).unwrap_or(NonZeroU64::MIN))
    }
}
