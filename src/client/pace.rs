//! Spaces out the requests of a long walk.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use crate::process::throttle::Bucket;

pub(crate) struct Pace {
    spacing: Duration,
    bucket: Bucket,
}

impl Pace {
    /// Timers are too coarse for an even pace, so this much of it may go at once.
    const BURST: Duration = Duration::from_millis(5);

    pub(crate) fn per_second(rate: NonZeroU32) -> Self {
        Self { spacing: Duration::from_secs(1) / rate.get(), bucket: Bucket::default() }
    }

    /// Takes `steps` steps if it is time to, or else says when it will be.
    pub(super) fn take(&mut self, now: Instant, steps: u32) -> Result<(), Instant> {
        match self.bucket.full_at().filter(|_| !self.bucket.has_room(now, Self::BURST)) {
            Some(later) => Err(later),
            None => {
                self.bucket.take(now, self.spacing * steps);
                Ok(())
            }
        }
    }

    pub(crate) async fn step(&mut self) {
        while let Err(later) = self.take(Instant::now(), 1) {
            tokio::time::sleep_until(later.into()).await;
        }
    }
}
