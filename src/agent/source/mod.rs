//! Keeps entries fed from their files and commands.

mod extract;
mod file;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::MissedTickBehavior;

use super::command;
use super::effects::Effects;
use super::server::FirstAttempt;
use crate::list::{Endpoint, Entry, ExchangeList, Source};
use crate::text::Printable;
use crate::wire::{Index, Value};

/// A task for each entry that has a source.
#[derive(Default)]
pub(super) struct Sources {
    tasks: JoinSet<()>,
    running: HashMap<Index, (Entry, AbortHandle)>,
}

impl Sources {
    /// Runs the sources of `list`, leaving the unchanged ones alone.
    pub(super) fn follow(
        &mut self,
        list: &ExchangeList,
        effects: &Arc<Effects>,
        first: &FirstAttempt,
    ) {
        self.running.retain(|&index, (entry, task)| {
            let is_unchanged = list.get(index) == Some(entry);
            if !is_unchanged {
                task.abort();
            }
            is_unchanged
        });
        while self.tasks.try_join_next().is_some() {}

        for entry in list.entries() {
            let Some(source) = entry.source.clone() else { continue };
            self.running.entry(entry.index()).or_insert_with(|| {
                let (effects, age) = (Arc::clone(effects), file::Age::default());
                let feeder =
                    Feeder { entry: entry.clone(), source, effects, age, is_failing: false };
                (entry.clone(), self.tasks.spawn(feeder.run(first.clone())))
            });
        }
    }

    pub(super) async fn stop(&mut self) {
        self.tasks.shutdown().await;
    }
}

struct Feeder {
    entry: Entry,
    source: Source,
    effects: Arc<Effects>,
    age: file::Age,
    is_failing: bool,
}

impl Feeder {
    async fn run(mut self, first: FirstAttempt) {
        let mut ticks = tokio::time::interval(self.source.every);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut first = Some(first);
        loop {
            ticks.tick().await;
            let begun = Instant::now();
            let sample = self.sample().await;
            self.report(sample.as_ref().err());
            let (value, as_of) =
                sample.map_or((None, begun), |(value, as_of)| (Some(value), as_of));
            self.effects.shared.update(|table| table.sample(&self.entry, value, begun, as_of));
            first.take();
        }
    }

    /// The value, and when it was known to be true.
    async fn sample(&mut self) -> Result<(Value<'static>, Instant), String> {
        let Source { endpoint, timeout, extraction, .. } = &self.source;
        let (output, as_of) = match endpoint {
            Endpoint::Command(program) => {
                let output = command::run(program, b"", *timeout).await;
                (output.map_err(|error| error.to_string())?, Instant::now())
            }
            Endpoint::File(path) => {
                let read =
                    self.effects.threads.run(self.entry.index(), path, *timeout, file::read).await;
                let (content, stamp) = read.map_err(|error| error.to_string())?;
                (content, self.age.as_of(stamp, self.entry.max_age, Instant::now())?)
            }
        };
        let value = extract::value(&String::from_utf8_lossy(&output), extraction, self.entry.ty())?;
        Ok((value, as_of))
    }

    fn report(&mut self, failure: Option<&String>) {
        let (name, endpoint) = (self.entry.name(), &self.source.endpoint);
        match (failure, self.is_failing) {
            (Some(cause), false) => {
                tracing::warn!("`{name}` has no value: {endpoint}: {}", Printable(cause))
            }
            (None, true) => tracing::info!("`{name}` has a value again"),
            _ => {}
        }
        self.is_failing = failure.is_some();
        if self.is_failing {
            self.effects.shared.telemetry.source_failures.increment(1);
        }
    }
}
