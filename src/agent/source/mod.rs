//! Keeps entries fed from their files and commands.

mod extract;
mod file;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ::metrics::Counter;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::MissedTickBehavior;

use super::io::{Io, Lane};
use super::state::{FirstAttempt, SharedTable};
use crate::list::{Binding, Entry, ExchangeList, Resource, Source};
use crate::process::metrics;
use crate::text::Printable;
use crate::wire::{Index, Value};

/// A task for each entry that has a source.
pub(crate) struct Readers {
    context: Context,
    tasks: JoinSet<()>,
    running: HashMap<Index, (Entry, Binding, AbortHandle)>,
}

#[derive(Clone)]
struct Context {
    table: SharedTable,
    io: Io,
    failures: Counter,
}

impl Readers {
    pub(crate) fn new(table: SharedTable, io: Io) -> Self {
        let failures = metrics::counter(
            "marathontp_agent_source_failures_total",
            "Reads of a source that failed",
        );
        Self {
            context: Context { table, io, failures },
            tasks: JoinSet::new(),
            running: HashMap::new(),
        }
    }

    /// Runs the sources of `list`, leaving the unchanged ones alone.
    pub(crate) fn follow(&mut self, list: &ExchangeList, first: &FirstAttempt) {
        self.running.retain(|&index, (entry, binding, task)| {
            let is_unchanged = list
                .position(index)
                .is_some_and(|at| list.at(at) == entry && list.binding(at) == binding);
            if !is_unchanged {
                task.abort();
            }
            is_unchanged
        });
        while self.tasks.try_join_next().is_some() {}

        for (entry, binding) in list.with_bindings() {
            let Some(source) = binding.source.clone() else { continue };
            self.running.entry(entry.index()).or_insert_with(|| {
                let (context, age) = (self.context.clone(), file::Age::default());
                let feeder = Feeder {
                    entry: entry.clone(),
                    source,
                    max_age: binding.max_age,
                    context,
                    age,
                    lane: Lane::default(),
                    is_failing: false,
                };
                (entry.clone(), binding.clone(), self.tasks.spawn(feeder.run(first.clone())))
            });
        }
    }

    pub(crate) async fn stop(&mut self) {
        self.tasks.shutdown().await;
    }
}

struct Feeder {
    entry: Entry,
    source: Source,
    max_age: Option<Duration>,
    context: Context,
    age: file::Age,
    lane: Lane,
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
            self.context.table.update(|table| table.sample(&self.entry, value, begun, as_of));
            first.take();
        }
    }

    /// The value, and when it was known to be true.
    async fn sample(&mut self) -> Result<(Value<'static>, Instant), String> {
        let Source { resource, timeout, .. } = &self.source;
        let (output, as_of) = match resource {
            Resource::Command(program) => {
                let output = self.context.io.run(&mut self.lane, program, b"", *timeout).await;
                (output.map_err(|error| error.to_string())?, Instant::now())
            }
            Resource::File(path) => {
                let read = self.context.io.access(&mut self.lane, path, *timeout, file::read).await;
                let (content, stamp) = read.map_err(|error| error.to_string())?;
                let now = Instant::now();
                let Some((stamp, max_age)) = stamp.zip(self.max_age) else {
                    return self.pick(&content, now);
                };
                let written =
                    self.age.as_of(stamp, now).filter(|&written| now <= written + max_age);
                let max_age = humantime::format_duration(max_age);
                (
                    content,
                    written
                        .ok_or_else(|| format!("not written within the max-age of {max_age}"))?,
                )
            }
        };
        self.pick(&output, as_of)
    }

    fn pick(&self, output: &[u8], as_of: Instant) -> Result<(Value<'static>, Instant), String> {
        let value = extract::value(
            &String::from_utf8_lossy(output),
            &self.source.extraction,
            self.entry.ty(),
        )?;
        Ok((value, as_of))
    }

    fn report(&mut self, failure: Option<&String>) {
        let (name, resource) = (self.entry.name(), &self.source.resource);
        match (failure, self.is_failing) {
            (Some(cause), false) => {
                tracing::warn!("`{name}` has no value: {resource}: {}", Printable(cause))
            }
            (None, true) => tracing::info!("`{name}` has a value again"),
            _ => {}
        }
        self.is_failing = failure.is_some();
        if self.is_failing {
            self.context.failures.increment(1);
        }
    }
}
