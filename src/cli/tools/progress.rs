//! Long walks: their pace and their progress bar.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::process::throttle::Bucket;

/// Shown on stderr, if that is a terminal, until it is dropped.
pub(super) fn bar(length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left {msg}");
    let bar = ProgressBar::new(length as u64).with_finish(ProgressFinish::AndClear);
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

pub(super) struct Pace {
    spacing: Duration,
    bucket: Bucket,
}

impl Pace {
    /// Timers are too coarse for an even pace, so this much of it may go at once.
    const BURST: Duration = Duration::from_millis(5);

    pub(super) fn per_second(rate: NonZeroU32) -> Self {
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

    pub(super) async fn step(&mut self) {
        while let Err(later) = self.take(Instant::now(), 1) {
            tokio::time::sleep_until(later.into()).await;
        }
    }
}
