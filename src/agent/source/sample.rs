//! What a reading gives one entry, and how that goes into the table.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::error::SourceError;
use crate::agent::state::RowSet;
use crate::list::{Binding, EntryLabels};
use crate::wire::Value;

/// A value, with the time at which it was true.
pub(super) type Timed = Result<(Value<'static>, Instant), SourceError>;

pub(super) enum EntrySample {
    Value(Timed),
    Rows(RowsSample),
}

#[derive(Default)]
pub(super) struct RowsSample {
    /// The labels of all the items that are read, if they were looked for.
    pub(super) items: Option<BTreeSet<EntryLabels>>,
    /// The items that were read whole, so that a row of theirs which is not in `rows` has gone.
    pub(super) read: BTreeSet<EntryLabels>,
    pub(super) failed: BTreeMap<EntryLabels, SourceError>,
    pub(super) rows: BTreeMap<EntryLabels, Timed>,
    /// Rows and items that were left out, for want of room or for an unusable label.
    pub(super) dropped: usize,
}

impl EntrySample {
    pub(super) fn has_value(&self) -> bool {
        match self {
            Self::Value(value) => value.is_ok(),
            Self::Rows(sample) => sample.rows.values().any(Result::is_ok),
        }
    }

    /// The first thing that went wrong, and in which row.
    pub(super) fn error(&self) -> Option<(Option<&EntryLabels>, &SourceError)> {
        match self {
            Self::Value(value) => value.as_ref().err().map(|error| (None, error)),
            Self::Rows(RowsSample { failed, rows, .. }) => {
                let in_rows =
                    rows.iter().filter_map(|(labels, value)| Some((labels, value.as_ref().err()?)));
                failed.iter().chain(in_rows).next().map(|(labels, error)| (Some(labels), error))
            }
        }
    }
}

impl RowsSample {
    pub(super) fn add(&mut self, labels: EntryLabels, value: Timed) {
        if !labels.are_usable() {
            self.dropped += 1;
            return;
        }
        let twins = || {
            Err(SourceError::new("several rows have these labels")
                .remedy("add a label that tells them apart"))
        };
        self.rows.entry(labels).and_modify(|first| *first = twins()).or_insert(value);
    }

    /// Adds the rows of an earlier line that no later one has spoken of.
    pub(super) fn add_older(&mut self, older: Self) {
        for (labels, value) in older.rows {
            self.rows.entry(labels).or_insert(value);
        }
    }

    /// Returns how many rows are left out.
    pub(super) fn apply(&self, rows: &mut RowSet, binding: &Binding, now: Instant) -> usize {
        let item_labels = binding
            .source
            .as_ref()
            .map(|source| source.reader.input.label_names())
            .unwrap_or_default();
        let item_of = |row: &EntryLabels| -> EntryLabels {
            row.pairs().filter(|(name, _)| item_labels.iter().any(|own| own == name)).collect()
        };
        rows.remove(|row| {
            let item = item_of(row);
            self.items.as_ref().is_some_and(|items| !items.contains(&item))
                || (self.read.contains(&item) && !self.rows.contains_key(row))
        });
        if !self.failed.is_empty() {
            let has_all_failed = self.failed.contains_key(&EntryLabels::default());
            rows.fail(
                |row| has_all_failed || self.failed.contains_key(&item_of(row)),
                binding,
                now,
            );
        }
        let is_stream = binding.source.as_ref().is_some_and(|source| source.reader.is_stream());
        if is_stream && self.rows.values().any(Result::is_ok) {
            rows.make_room(binding, now);
        }
        let is_left_out = |(labels, value): &(&EntryLabels, &Timed)| {
            !rows.set(labels, value.as_ref().ok().cloned(), binding, now)
        };
        self.dropped + self.rows.iter().filter(is_left_out).count()
    }
}
