//! Reads each source of a list once, for the person who is writing it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::error::SourceError;
use super::feeds::{Feeds, Sample, picker};
use super::follow::{Event, Follower, silent_for};
use super::lines::newest_first;
use super::pick::{Miss, Text, Words};
use super::poll::PolledSource;
use crate::agent::io::Io;
use crate::list::{ExchangeList, Mode, Position, Reader};
use crate::wire::Value;

/// How long a stream without a `timeout` gets to speak of each entry.
const STREAM_TIME: Duration = Duration::from_secs(5);

/// What an entry's source gave.
pub(crate) struct Trial {
    pub(crate) value: Result<Value<'static>, SourceError>,
    /// Why the value may not be the one that is meant.
    pub(crate) doubts: Vec<String>,
}

type Trials = BTreeMap<Position, Trial>;

/// A trial for each entry that has a source. No sink runs.
pub(crate) async fn try_sources(list: &Arc<ExchangeList>) -> Trials {
    let io = Io::new();
    let readers = Feeds::by_reader(list).into_iter();
    let tasks: JoinSet<_> =
        readers.map(|(reader, feeds)| try_reader(io.clone(), reader, feeds)).collect();
    tasks.join_all().await.into_iter().flatten().collect()
}

async fn try_reader(io: Io, reader: Arc<Reader>, mut feeds: Feeds) -> Trials {
    let outcome = match reader.mode {
        Mode::Poll { timeout, .. } => {
            PolledSource::new(io, reader.resource.clone(), timeout).read().await.map(|reading| {
                let samples = feeds.pick_from_reading(&reading, Instant::now());
                trials(&feeds, samples, &String::from_utf8_lossy(&reading.output))
            })
        }
        Mode::Follow { baud, timeout } => match Follower::open(&io, &reader.resource, baud, None)
            .await
        {
            Ok(follower) => Ok(try_stream(follower, &feeds, timeout.unwrap_or(STREAM_TIME)).await),
            Err(failure) => Err(failure),
        },
    };
    outcome.unwrap_or_else(|failure| trials(&feeds, feeds.fail(&failure), ""))
}

async fn try_stream(mut follower: Follower, feeds: &Feeds, time: Duration) -> Trials {
    let deadline = tokio::time::Instant::now() + time;
    let (mut found, mut last_line) = (Trials::new(), None);
    let end = loop {
        let lines = match tokio::time::timeout_at(deadline, follower.next()).await {
            Ok(Event::Lines(lines)) => lines,
            Ok(Event::Lost(failure) | Event::Ended(failure)) => break Some(failure),
            Err(_) => break None,
        };
        let text = String::from_utf8_lossy(&lines);
        found.extend(trials(feeds, feeds.pick_from_lines(&lines, Instant::now()), &text));
        last_line = newest_first(&text).next().map(str::to_owned).or(last_line);
        if found.len() == feeds.positions().count() {
            break None;
        }
    };
    follower.close().await;

    for position in feeds.positions() {
        let unmatched = || {
            Some(
                picker(&feeds.list, position, Words::Whole)?
                    .explain(Miss::Absent, &Text::new(last_line.as_ref()?)),
            )
        };
        let failure = || end.clone().or_else(unmatched).unwrap_or_else(|| silent_for(time));
        found
            .entry(position)
            .or_insert_with(|| Trial { value: Err(failure()), doubts: Vec::new() });
    }
    found
}

fn trials(feeds: &Feeds, samples: Vec<Sample>, text: &str) -> Trials {
    let text = Text::new(text);
    let trial = |Sample { position, value }| {
        let picker = picker(&feeds.list, position, Words::WholeOrPart);
        let doubts = picker.map(|picker| picker.doubts(&text)).unwrap_or_default();
        (position, Trial { value: value.map(|(value, _)| value), doubts })
    };
    samples.into_iter().map(trial).collect()
}
