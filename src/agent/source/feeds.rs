//! The entries of one reader, and what a reading gives each. It does no I/O.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::error::SourceError;
use super::lines::newest_first;
use super::pick::{Miss, Picker, Text, Words};
use super::poll::Reading;
use crate::list::{ExchangeList, Locator, Position, Reader, Source};
use crate::wire::Value;

/// A pattern takes about this many times as long as a plain pass over a text.
const PATTERN_PASSES: usize = 32;

#[derive(Clone)]
pub(super) struct Feeds {
    pub(super) list: Arc<ExchangeList>,
    feeds: Vec<Feed>,
}

#[derive(Clone)]
struct Feed {
    position: Position,
    /// Once `line` has found a whole word, a line that only starts like it is another's.
    words: Words,
}

pub(super) struct Sample {
    pub(super) position: Position,
    /// With the time at which the value was true.
    pub(super) value: Result<(Value<'static>, Instant), SourceError>,
}

impl Feeds {
    pub(super) fn by_reader(list: &Arc<ExchangeList>) -> HashMap<Arc<Reader>, Self> {
        let mut by_reader = HashMap::new();
        for (position, _) in list.positions() {
            let Some(source) = &list.binding(position).source else { continue };
            let none = || Self { list: Arc::clone(list), feeds: Vec::new() };
            let feeds = by_reader.entry(Arc::clone(&source.reader)).or_insert_with(none);
            feeds.feeds.push(Feed { position, words: Words::WholeOrPart });
        }
        by_reader
    }

    /// Changes to `successor`. Returns whether that has an entry that is new or changed.
    pub(super) fn reload(&mut self, successor: Self) -> bool {
        let old = std::mem::replace(self, successor);
        let unchanged =
            old.feeds.iter().filter(|feed| old.list.is_unchanged_in(&self.list, feed.position));
        let known: HashMap<_, _> =
            unchanged.map(|feed| (old.list.at(feed.position).index(), feed.words)).collect();
        for feed in &mut self.feeds {
            feed.words =
                known.get(&self.list.at(feed.position).index()).copied().unwrap_or(feed.words);
        }
        known.len() < self.feeds.len()
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        self.feeds.iter().map(|feed| feed.position)
    }

    /// About how often picking for all entries passes over a text.
    pub(super) fn passes(&self) -> usize {
        let passes = |source: &Source| match (&source.pick.locator, &source.pick.pattern) {
            (Some(Locator::Key(_) | Locator::Json(_)), None) => 0,
            (_, None) => 1,
            (_, Some(_)) => PATTERN_PASSES,
        };
        1 + self
            .positions()
            .filter_map(|position| self.list.binding(position).source.as_ref())
            .map(passes)
            .sum::<usize>()
    }

    pub(super) fn fail(&self, failure: &SourceError) -> Vec<Sample> {
        self.positions().map(|position| Sample { position, value: Err(failure.clone()) }).collect()
    }

    /// A sample for each entry.
    pub(super) fn pick_from_reading(&mut self, reading: &Reading, now: Instant) -> Vec<Sample> {
        let output = String::from_utf8_lossy(&reading.output);
        let text = Text::new(&output);
        let sample = |feed: &mut Feed| {
            let picker = picker(&self.list, feed.position, feed.words)?;
            if feed.words != Words::Whole && picker.finds_whole_word(&text) {
                feed.words = Words::Whole;
            }
            let value = usable_as_of(reading, &self.list, feed.position, now).and_then(|as_of| {
                Ok((picker.value(&text).map_err(|miss| picker.explain(miss, &text))?, as_of))
            });
            Some(Sample { position: feed.position, value })
        };
        self.feeds.iter_mut().filter_map(sample).collect()
    }

    /// A sample for each entry that one of `lines` speaks of, from the latest such line.
    pub(super) fn pick_from_lines(&self, lines: &[u8], now: Instant) -> Vec<Sample> {
        let (mut wanting, mut samples) = (self.positions().collect::<Vec<_>>(), Vec::new());
        for line in newest_first(&String::from_utf8_lossy(lines)) {
            let text = Text::new(line);
            wanting.retain(|&position| {
                let value = match picker(&self.list, position, Words::Whole)
                    .map(|picker| picker.value(&text))
                {
                    Some(Ok(value)) => Ok((value, now)),
                    Some(Err(Miss::Unfit(failure))) => Err(failure),
                    Some(Err(Miss::Absent)) | None => return true,
                };
                samples.push(Sample { position, value });
                false
            });
            if wanting.is_empty() {
                break;
            }
        }
        samples
    }
}

pub(super) fn picker(list: &ExchangeList, position: Position, words: Words) -> Option<Picker<'_>> {
    let pick = &list.binding(position).source.as_ref()?.pick;
    Some(Picker { entry: list.at(position), pick, words })
}

/// When `reading` was true, if its exit status and its age do for the entry.
fn usable_as_of(
    reading: &Reading,
    list: &ExchangeList,
    position: Position,
    now: Instant,
) -> Result<Instant, SourceError> {
    let binding = list.binding(position);
    if let (Some(exit), Some(source)) = (&reading.exit, &binding.source)
        && !exit.code().is_some_and(|code| source.exit_codes.contains(&code))
    {
        let (failure, output) =
            (SourceError::from(exit.to_error()), String::from_utf8_lossy(&reading.output));
        return Err(match exit.code().filter(|_| !output.trim().is_empty()) {
            Some(_) if failure.remedy.is_some() => failure.seen(output.trim()),
            Some(code) => failure.seen(output.trim()).remedy(format!(
                "if its output is good all the same, add {code} to `exit-codes`, as in [0, {code}]"
            )),
            None => failure,
        });
    }
    let Some(max_age) = binding.max_age else { return Ok(now) };
    reading.as_of.filter(|&as_of| now <= as_of + max_age).ok_or_else(|| {
        SourceError::new(format!(
            "not written within the max-age of {}",
            humantime::format_duration(max_age)
        ))
        .remedy("check the program that writes it")
    })
}
