//! Says when an entry loses its value, and when it has one again.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use ::metrics::Counter;

use super::error::SourceError;
use super::sample::EntrySample;
use crate::list::{ExchangeList, Position};
use crate::process::metrics;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;
use crate::wire::Index;

/// For the entries of one reader.
pub(super) struct SourceLog {
    failures: Counter,
    dropped_rows: Counter,
    /// The entries that have been logged as having no value.
    failing: HashSet<Index>,
    /// The entries that have been logged as having too many rows.
    overflowing: HashSet<Index>,
    /// When each entry of a stream passes its `max-age`, unless a line renews it.
    expiries: HashMap<Index, Instant>,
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
            expiries: HashMap::new(),
            throttle,
        }
    }

    /// The counters of failures and of dropped rows. The first call has them exported, at 0.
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

    /// Forgets the entries that a reload has changed, so that their trouble is logged again.
    pub(super) fn reload(&mut self, old: &ExchangeList, new: &ExchangeList) {
        let is_unchanged =
            |&index: &Index| old.declared_at(index).is_some_and(|at| old.is_unchanged_in(new, at));
        self.failing.retain(is_unchanged);
        self.overflowing.retain(is_unchanged);
        self.expiries.retain(|index, _| is_unchanged(index));
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        self.expiries.values().min().copied()
    }

    /// The table ends a value at its `max-age` by itself. This only gives the reason.
    pub(super) fn report_expired(&mut self, list: &ExchangeList, now: Instant) {
        let expired: Vec<_> = self.expiries.extract_if(|_, expiry| *expiry <= now).collect();
        for position in expired.into_iter().filter_map(|(index, _)| list.declared_at(index)) {
            let max_age = list.binding(position).max_age.unwrap_or_default();
            let max_age = humantime::format_duration(max_age);
            let error =
                SourceError::new(format!("no line gave one within the max-age of {max_age}"))
                    .remedy("if it speaks less often, raise `max-age`, or make that \"never\"");
            self.report(list, position, &EntrySample::Value(Err(error)), 0);
        }
    }

    pub(super) fn report(
        &mut self,
        list: &ExchangeList,
        position: Position,
        sample: &EntrySample,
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
        if let Some(max_age) = binding.max_age
            && source.reader.is_stream()
            && sample.has_value()
        {
            self.expiries.insert(index, Instant::now() + max_age);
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
