//! Brings one reader's readings into the table.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::error::SourceError;
use super::feeds::{EntrySamples, Feeds};
use super::log::SourceLog;
use super::round::Round;
use super::sample::EntrySample;
use crate::agent::state::{SharedTable, Table};
use crate::list::Position;

/// Picks that pass over more bytes than this run on another thread, where they delay no answer.
const MAX_INLINE_WORK: usize = 32 << 10;
/// The last values are served while a pick runs, so after this long they are taken away.
const LONGEST_PICK: Duration = Duration::from_secs(5);
/// Each line of a stream is parsed by itself, which costs more for each byte.
const LINE_PASSES: usize = 16;

pub(super) struct Feeder {
    feeds: Feeds,
    reloads: watch::Receiver<Feeds>,
    table: SharedTable,
    log: SourceLog,
}

impl Feeder {
    pub(super) fn new(mut reloads: watch::Receiver<Feeds>, table: SharedTable) -> Self {
        let feeds = reloads.borrow_and_update().clone();
        Self { log: SourceLog::new(feeds.positions().count()), feeds, reloads, table }
    }

    pub(super) fn feeds(&mut self) -> &Feeds {
        self.follow_reload();
        &self.feeds
    }

    /// Completes when a reload brings an entry that has had no reading.
    pub(super) async fn wants_a_reading(&mut self) {
        loop {
            if self.reloads.changed().await.is_err() {
                return std::future::pending().await;
            }
            if self.reload() {
                return;
            }
        }
    }

    pub(super) async fn take_round(&mut self, begun: Instant, round: Round) {
        let now = Instant::now();
        self.pick(begun, round.bytes(), move |feeds| feeds.pick_from_round(&round, now)).await;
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

    /// Logs each entry of a stream as it passes its `max-age`. It never completes.
    pub(super) async fn report_expiries(&mut self) -> Infallible {
        while let Some(expiry) = self.log.next_expiry() {
            tokio::time::sleep_until(expiry.into()).await;
            self.follow_reload();
            self.log.report_expired(&self.feeds.list, expiry);
        }
        std::future::pending().await
    }

    async fn pick(
        &mut self,
        begun: Instant,
        bytes: usize,
        pick: impl Fn(&Feeds) -> EntrySamples + Send + Sync + 'static,
    ) {
        self.follow_reload();
        let pick = Arc::new(pick);
        while bytes * self.feeds.passes() > MAX_INLINE_WORK {
            let (feeds, pick) = (self.feeds.clone(), Arc::clone(&pick));
            let mut picking = tokio::task::spawn_blocking(move || pick(&feeds));
            let Ok(picked) = tokio::time::timeout(LONGEST_PICK, &mut picking).await else {
                self.fail(
                    begun,
                    &SourceError::new("picking from its text takes too long")
                        .remedy("keep `.*` out of a pattern with rows"),
                );
                return drop(picking.await);
            };
            let Ok(samples) = picked else { return };
            // What was picked under the old list may mean something else under the new.
            if !self.follow_reload() {
                return self.commit(begun, samples);
            }
        }
        let samples = pick(&self.feeds);
        self.commit(begun, samples);
    }

    fn follow_reload(&mut self) -> bool {
        let is_reloaded = self.reloads.has_changed().unwrap_or(false);
        if is_reloaded {
            self.reload();
        }
        is_reloaded
    }

    /// Returns whether an entry is new or changed.
    fn reload(&mut self) -> bool {
        let successor = self.reloads.borrow_and_update().clone();
        self.log.reload(&self.feeds.list, &successor.list);
        self.feeds.reload(successor)
    }

    /// A request sees all of a reading, or none of it.
    fn commit(&mut self, begun: Instant, samples: EntrySamples) {
        if samples.is_empty() {
            return;
        }
        let (list, now) = (&self.feeds.list, Instant::now());
        let apply = |table: &mut Table, (position, sample): &(Position, EntrySample)| {
            let entry = list.at(*position);
            match sample {
                EntrySample::Value(Ok((value, as_of))) => {
                    table.sample(entry, Some(value.clone()), begun, *as_of)
                }
                EntrySample::Value(Err(_)) => table.fail(entry, begun, now),
                EntrySample::Rows(sample) => {
                    return table
                        .update_rows(entry, |rows, binding| sample.apply(rows, binding, now))
                        .unwrap_or(0);
                }
            }
            0
        };
        let dropped: Vec<_> =
            self.table.update(|table| samples.iter().map(|sample| apply(table, sample)).collect());
        for ((position, sample), dropped) in samples.iter().zip(dropped) {
            self.log.report(list, *position, sample, dropped);
        }
    }
}
