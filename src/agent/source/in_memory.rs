//! What given bytes make of a list's one entry. It does no I/O.

use std::sync::Arc;
use std::time::Instant;

use super::error::SourceError;
use super::feeds::Feeds;
use super::lines::{Completed, LineBuffer};
use super::poll::Readout;
use super::round::Round;
use super::sample::EntrySample;
use crate::list::{ExchangeList, Position};
use crate::wire::Value;

type Picked = Result<Value<'static>, SourceError>;

pub(crate) struct InMemorySource(Feeds);

impl InMemorySource {
    /// `None` if the list has no source.
    pub(crate) fn new(list: ExchangeList) -> Option<Self> {
        Feeds::by_reader(&Arc::new(list)).into_values().next().map(Self)
    }

    /// With `output` as a file's content.
    pub(crate) fn read(&self, output: &[u8]) -> Option<Picked> {
        let now = Instant::now();
        let reading = Readout { output: output.to_vec(), exit: None, as_of: Some(now) };
        last(self.0.pick_from_round(&Round::single(Ok(reading)), now))
    }

    /// After a stream has brought `chunks`. `None` if no line spoke of the entry.
    pub(crate) fn follow(&self, chunks: &[&[u8]]) -> Option<Picked> {
        let (mut buffer, now) = (LineBuffer::new(false), Instant::now());
        last(chunks.iter().map(|chunk| buffer.push(chunk)).flat_map(|Completed { lost, lines }| {
            let failures = lost.into_iter().flat_map(|lost| self.0.fail(&SourceError::new(lost)));
            failures.chain(self.0.pick_from_lines(&lines, now))
        }))
    }
}

fn last(samples: impl IntoIterator<Item = (Position, EntrySample)>) -> Option<Picked> {
    let (_, EntrySample::Value(value)) = samples.into_iter().last()? else { return None };
    Some(value.map(|(value, _)| value))
}
