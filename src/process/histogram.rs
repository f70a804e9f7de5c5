//! Counts durations in fixed buckets.

use std::sync::atomic::Ordering::Relaxed;

use metrics::atomics::AtomicU64;
use metrics::{GaugeFn, HistogramFn};

/// For round trips and lags alike, in seconds.
const BOUNDS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0];

#[derive(Default)]
pub(super) struct Buckets {
    /// The last is for what exceeds every bound.
    counts: [AtomicU64; BOUNDS.len() + 1],
    /// The bits of an `f64`.
    sum: AtomicU64,
}

impl Buckets {
    /// Each bucket's upper bound, if it has one, and the samples above the bound before it.
    pub(super) fn counts(&self) -> impl Iterator<Item = (Option<f64>, u64)> {
        self.counts
            .iter()
            .enumerate()
            .map(|(at, count)| (BOUNDS.get(at).copied(), count.load(Relaxed)))
    }

    pub(super) fn sum(&self) -> f64 {
        f64::from_bits(self.sum.load(Relaxed))
    }
}

impl HistogramFn for Buckets {
    fn record(&self, seconds: f64) {
        self.counts[BOUNDS.partition_point(|&bound| bound < seconds)].fetch_add(1, Relaxed);
        GaugeFn::increment(&self.sum, seconds);
    }
}
