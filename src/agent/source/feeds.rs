//! The entries of one reader, and what a reading gives each. It does no I/O.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use super::error::SourceError;
use super::item_text::{ItemText, pick_rows, usable_as_of};
use super::lines::newest_first;
use super::pick::{Miss, Picker, Text};
use super::poll::Reading;
use super::round::Round;
use super::sample::{RowsSample, Sample};
use super::selection::Selection;
use crate::list::{EntryLabels, ExchangeList, Position, Reader, Source};

/// A pattern takes about this many times as long as a plain pass over a text.
const PATTERN_PASSES: usize = 32;

#[derive(Clone)]
pub(super) struct Feeds {
    pub(super) list: Arc<ExchangeList>,
    positions: Vec<Position>,
}

pub(super) type Samples = Vec<(Position, Sample)>;

impl Feeds {
    pub(super) fn by_reader(list: &Arc<ExchangeList>) -> HashMap<Arc<Reader>, Self> {
        let mut by_reader = HashMap::new();
        for (position, _) in list.all_positions() {
            let Some(source) = &list.binding(position).source else { continue };
            let none = || Self { list: Arc::clone(list), positions: Vec::new() };
            let feeds = by_reader.entry(Arc::clone(&source.reader)).or_insert_with(none);
            feeds.positions.push(position);
        }
        by_reader
    }

    /// Changes to `successor`. Returns whether that has an entry that is new or changed.
    pub(super) fn reload(&mut self, successor: Self) -> bool {
        let old = std::mem::replace(self, successor);
        let is_unchanged = |&position: &Position| old.list.is_unchanged_in(&self.list, position);
        old.positions().filter(is_unchanged).count() < self.positions.len()
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        self.positions.iter().copied()
    }

    /// About how often picking for all entries passes over a text.
    pub(super) fn passes(&self) -> usize {
        let passes = |source: &Source| match (&source.pick.locator, &source.pick.pattern) {
            // A locator looks its value up in an index, which all entries share.
            (Some(_), None) => usize::from(source.pick.key_label().is_some()),
            (None, None) => 1,
            (_, Some(_)) => PATTERN_PASSES,
        };
        1 + self
            .positions()
            .filter_map(|position| self.list.binding(position).source.as_ref())
            .map(passes)
            .sum::<usize>()
    }

    pub(super) fn selection(&self) -> Selection {
        Selection::new(&self.list, self.positions().collect())
    }

    pub(super) fn fail(&self, error: &SourceError) -> Samples {
        let sample = |position| match self.list.binding(position).rows {
            None => Sample::Value(Err(error.clone())),
            Some(_) => Sample::Rows(RowsSample {
                failed: [(EntryLabels::default(), error.clone())].into(),
                ..RowsSample::default()
            }),
        };
        self.positions().map(|position| (position, sample(position))).collect()
    }

    /// A sample for each entry.
    pub(super) fn pick_from_round(&self, round: &Round, now: Instant) -> Samples {
        let outputs: Vec<_> =
            round.readings.iter().map(|(_, reading)| output_of(reading)).collect();
        let texts: Vec<_> = outputs.iter().map(|output| Text::new(output)).collect();
        let sample = |position| {
            let (picker, binding) = (picker(&self.list, position)?, self.list.binding(position));
            let mut items = round.readings.iter().zip(&texts).map(|((labels, reading), text)| {
                ItemText { labels, text, as_of: usable_as_of(reading, binding, now) }
            });
            let sample = match &binding.rows {
                None => Sample::Value(items.next()?.value(picker)),
                Some(rows) => Sample::Rows(pick_rows(picker, rows, round.listed.as_ref(), items)),
            };
            Some((position, sample))
        };
        self.positions().filter_map(sample).collect()
    }

    /// A sample for each entry that one of `lines` speaks of, from the latest such line.
    pub(super) fn pick_from_lines(&self, lines: &[u8], now: Instant) -> Samples {
        let (mut wanting, mut samples) = (self.positions().collect::<Vec<_>>(), Vec::new());
        let mut rows_samples = BTreeMap::<_, RowsSample>::new();
        for line in newest_first(&String::from_utf8_lossy(lines)) {
            let text = &Text::new(line);
            wanting.retain(|&position| {
                let Some(picker) = picker(&self.list, position) else { return false };
                if let Some(rows) = &self.list.binding(position).rows {
                    let item = ItemText { labels: &EntryLabels::default(), text, as_of: Ok(now) };
                    let older = pick_rows(picker, rows, None, [item]);
                    rows_samples.entry(position).or_default().add_older(older);
                    return true;
                }
                let value = match picker.value(text) {
                    Ok(value) => Ok((value, now)),
                    Err(Miss::Unfit(error)) => Err(error),
                    Err(Miss::Absent) => return true,
                };
                samples.push((position, Sample::Value(value)));
                false
            });
            if wanting.is_empty() {
                break;
            }
        }
        rows_samples.retain(|_, sample| !sample.rows.is_empty());
        let rows = rows_samples.into_iter().map(|(position, rows)| (position, Sample::Rows(rows)));
        samples.into_iter().chain(rows).collect()
    }
}

fn output_of(reading: &Result<Reading, SourceError>) -> Cow<'_, str> {
    reading.as_ref().map(|reading| String::from_utf8_lossy(&reading.output)).unwrap_or_default()
}

pub(super) fn picker(list: &ExchangeList, position: Position) -> Option<Picker<'_>> {
    let pick = &list.binding(position).source.as_ref()?.pick;
    Some(Picker { entry: list.at(position), pick })
}
