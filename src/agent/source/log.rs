//! Says when an entry loses its value, and when it has one again.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use ::metrics::Counter;

use super::sample::Sample;
use crate::list::{ExchangeList, Position};
use crate::process::metrics;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;
use crate::wire::Index;

/// For the entries of one reader.
pub(super) struct SourceLog {
    failures: Counter,
    dropped_rows: Counter,
    /// Those whose trouble has been logged.
    failing: HashSet<Index>,
    overflowing: HashSet<Index>,
    /// A stream may fail and recover with every line.
    throttle: LogThrottle,
}

impl SourceLog {
    pub(super) fn new(entries: usize) -> Self {
        let burst = u32::try_from(entries).unwrap_or(0) * 4 + 20;
        let (failures, dropped_rows) = Self::counters();
        let throttle = LogThrottle::new(burst, Duration::from_secs(10));
        Self {
            failures,
            dropped_rows,
            failing: HashSet::new(),
            overflowing: HashSet::new(),
            throttle,
        }
    }

    /// Has them exported from now on.
    pub(super) fn counters() -> (Counter, Counter) {
        (
            metrics::counter(
                "marathontp_agent_source_failures_total",
                "Reads of a source that failed",
            ),
            metrics::counter(
                "marathontp_agent_dropped_rows_total",
                "Rows left out of a reading, for want of room or for an unusable label",
            ),
        )
    }

    /// Has a changed entry's trouble logged anew.
    pub(super) fn reload(&mut self, old: &ExchangeList, new: &ExchangeList) {
        let is_unchanged =
            |&index: &Index| old.declared_at(index).is_some_and(|at| old.is_unchanged_in(new, at));
        self.failing.retain(is_unchanged);
        self.overflowing.retain(is_unchanged);
    }

    pub(super) fn report(
        &mut self,
        list: &ExchangeList,
        position: Position,
        sample: &Sample,
        dropped: usize,
    ) {
        let (entry, binding) = (list.at(position), list.binding(position));
        let (index, Some(source)) = (entry.index(), &binding.source) else { return };
        if let Some(rows) = &binding.rows {
            self.dropped_rows.increment(dropped as u64);
            if dropped > 0 && self.overflowing.insert(index) {
                tracing::warn!(
                    "`{}` leaves out {dropped} rows: they are beyond rows = {}, or have an empty or unusable label",
                    entry.id(),
                    rows.count
                );
            }
        }

        let error = sample.error().filter(|_| !entry.is_optional);
        self.failures.increment(error.is_some().into());
        if error.is_some() == self.failing.contains(&index) {
            return;
        }
        let Some(skipped) = self.throttle.admit(Instant::now()) else { return };
        let Some((row, error)) = error else {
            self.failing.remove(&index);
            return tracing::info!("`{}` has a value again{skipped}", entry.id());
        };
        self.failing.insert(index);
        let id = row.map_or_else(|| entry.id(), |labels| entry.row(index, labels).id());
        let held = source
            .hold
            .map(|hold| format!(" after its hold of {}", humantime::format_duration(hold)))
            .unwrap_or_default();
        tracing::warn!(
            "`{}` has no value{held}: {}: {error}{skipped}",
            Printable(&id),
            source.reader.input
        );
    }
}
