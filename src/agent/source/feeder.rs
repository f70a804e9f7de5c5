//! Brings one reader's readings into the table.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use ::metrics::Counter;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::error::SourceError;
use super::feeds::{Feeds, Sample};
use super::poll::Reading;
use crate::agent::state::SharedTable;
use crate::list::{ExchangeList, Position};
use crate::process::metrics;
use crate::process::throttle::LogThrottle;

/// Picks that pass over more bytes than this run on another thread, where they delay no answer.
const MAX_INLINE_WORK: usize = 32 << 10;
/// Each line of a stream is parsed by itself, which costs more for each byte.
const LINE_PASSES: usize = 16;

/// What the feeders of all readers share.
#[derive(Clone)]
pub(super) struct Destination {
    table: SharedTable,
    failures: Counter,
    /// The names of the entries whose failure has been logged.
    failing: Arc<Mutex<HashSet<String>>>,
}

impl Destination {
    pub(super) fn new(table: SharedTable) -> Self {
        let failures = metrics::counter(
            "marathontp_agent_source_failures_total",
            "Reads of a source that failed",
        );
        Self { table, failures, failing: Arc::default() }
    }

    /// Has a changed entry's failure logged anew.
    pub(super) fn reload(&self, old: &ExchangeList, new: &ExchangeList) {
        let is_unchanged = |name: &String| {
            old.position_of_name(name).is_some_and(|at| old.is_unchanged_in(new, at))
        };
        self.failing.lock().retain(is_unchanged);
    }
}

pub(super) struct Feeder {
    feeds: Feeds,
    reloads: watch::Receiver<Feeds>,
    destination: Destination,
    /// A stream may fail and recover with every line.
    log: LogThrottle,
}

impl Feeder {
    pub(super) fn new(mut reloads: watch::Receiver<Feeds>, destination: Destination) -> Self {
        let feeds = reloads.borrow_and_update().clone();
        let burst = u32::try_from(feeds.positions().count()).unwrap_or(0) * 4 + 20;
        Self {
            feeds,
            reloads,
            destination,
            log: LogThrottle::new(burst, std::time::Duration::from_secs(10)),
        }
    }

    /// Completes when a reload brings an entry that has had no reading.
    pub(super) async fn wants_a_reading(&mut self) {
        loop {
            if self.reloads.changed().await.is_err() {
                return std::future::pending().await;
            }
            if self.feeds.reload(self.reloads.borrow_and_update().clone()) {
                return;
            }
        }
    }

    pub(super) async fn take_reading(&mut self, begun: Instant, reading: Reading) {
        let now = Instant::now();
        self.pick(begun, reading.output.len(), move |feeds| feeds.pick_from_reading(&reading, now))
            .await;
    }

    pub(super) async fn take_lines(&mut self, lines: Vec<u8>) {
        let now = Instant::now();
        self.pick(now, lines.len() * LINE_PASSES, move |feeds| feeds.pick_from_lines(&lines, now))
            .await;
    }

    pub(super) fn fail(&mut self, begun: Instant, failure: &SourceError) {
        self.follow_reload();
        self.commit(begun, self.feeds.fail(failure));
    }

    async fn pick(
        &mut self,
        begun: Instant,
        bytes: usize,
        pick: impl Fn(&mut Feeds) -> Vec<Sample> + Send + Sync + 'static,
    ) {
        self.follow_reload();
        let pick = Arc::new(pick);
        while bytes * self.feeds.passes() > MAX_INLINE_WORK {
            let (mut feeds, pick) = (self.feeds.clone(), Arc::clone(&pick));
            let Ok((samples, feeds)) =
                tokio::task::spawn_blocking(move || (pick(&mut feeds), feeds)).await
            else {
                return;
            };
            self.feeds = feeds;
            // What was picked under the old list may mean something else under the new.
            if !self.follow_reload() {
                return self.commit(begun, samples);
            }
        }
        let samples = pick(&mut self.feeds);
        self.commit(begun, samples);
    }

    fn follow_reload(&mut self) -> bool {
        let is_reloaded = self.reloads.has_changed().unwrap_or(false);
        if is_reloaded {
            self.feeds.reload(self.reloads.borrow_and_update().clone());
        }
        is_reloaded
    }

    /// A request sees all of a reading, or none of it.
    fn commit(&mut self, begun: Instant, samples: Vec<Sample>) {
        if samples.is_empty() {
            return;
        }
        samples.iter().for_each(|sample| self.report(sample.position, sample.value.as_ref().err()));
        let (list, now) = (&self.feeds.list, Instant::now());
        self.destination.table.update(|table| {
            for Sample { position, value } in samples {
                match value {
                    Ok((value, as_of)) => {
                        table.sample(list.at(position), Some(value), begun, as_of)
                    }
                    Err(_) => table.fail(list.at(position), begun, now),
                }
            }
        });
    }

    fn report(&mut self, position: Position, failure: Option<&SourceError>) {
        let (list, mut failing) = (&self.feeds.list, self.destination.failing.lock());
        let (name, Some(source)) = (list.at(position).name(), &list.binding(position).source)
        else {
            return;
        };
        self.destination.failures.increment(failure.is_some().into());
        if failure.is_some() == failing.contains(name) {
            return;
        }
        let Some(skipped) = self.log.admit(Instant::now()) else { return };
        let Some(failure) = failure else {
            failing.remove(name);
            return tracing::info!("`{name}` has a value again{skipped}");
        };
        failing.insert(name.to_owned());
        let held = source
            .hold
            .map(|hold| format!(" after its hold of {}", humantime::format_duration(hold)))
            .unwrap_or_default();
        tracing::warn!(
            "`{name}` has no value{held}: {}: {failure}{skipped}",
            source.reader.resource
        );
    }
}
