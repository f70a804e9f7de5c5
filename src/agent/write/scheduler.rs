//! Carries writes out: at once where only memory changes, else in tasks, in order for each entry.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::JoinSet;

use super::error::{Cause, WriteError, WriteResult};
use super::queue::{Claim, WriteQueue};
use super::{Arrival, CheckedWrite, WriteApplier};
use crate::list::ExchangeList;

pub(crate) enum Step {
    Refused(WriteError),
    Write(CheckedWrite, Arrival),
    Restore(CheckedWrite),
}

impl Step {
    pub(crate) fn new(checked: Result<CheckedWrite, WriteError>, arrival: Arrival) -> Self {
        checked.map_or_else(Self::Refused, |write| Self::Write(write, arrival))
    }

    fn checked(&self) -> Result<&CheckedWrite, WriteError> {
        match self {
            Self::Refused(error) => Err(error.clone()),
            Self::Write(write, _) | Self::Restore(write) => Ok(write),
        }
    }

    async fn run(
        &self,
        applier: &WriteApplier,
        stopping: &mut watch::Receiver<bool>,
    ) -> WriteResult {
        let write = self.checked()?;
        if *stopping.borrow() {
            return Err(write.refuse(Cause::Stopping));
        }
        let work = async {
            match self {
                Self::Write(_, arrival) => applier.apply(write, *arrival).await,
                _ => applier.restore(write).await,
            }
        };
        tokio::select! {
            result = work => result,
            _ = stopping.changed() => Err(write.doubt(Cause::Stopping)),
        }
    }
}

/// A step from another task, and where its result goes.
pub(crate) struct Submission(pub(crate) Step, pub(crate) OnDone);

pub(crate) type OnDone = Box<dyn FnOnce(WriteResult) + Send + Sync>;

/// A result for each step, and whom they are for.
pub(crate) type Done<Origin> = (Origin, Vec<WriteResult>);

pub(crate) struct WriteScheduler<Origin> {
    applier: Arc<WriteApplier>,
    queue: WriteQueue<(Origin, Vec<Step>)>,
    running: JoinSet<(Claim, Done<Origin>)>,
    stopping: watch::Sender<bool>,
}

impl<Origin: Send + 'static> WriteScheduler<Origin> {
    pub(crate) fn new(applier: Arc<WriteApplier>) -> Self {
        Self {
            applier,
            queue: WriteQueue::new(),
            running: JoinSet::new(),
            stopping: watch::Sender::new(false),
        }
    }

    /// Takes the steps in order. If they are not done at once, [`next`](Self::next) gives them.
    pub(crate) fn submit(&mut self, origin: Origin, steps: Vec<Step>) -> Option<Done<Origin>> {
        let writes = || steps.iter().filter_map(|step| step.checked().ok());
        if writes().all(|write| {
            self.applier.is_immediate(write) && self.queue.is_idle(write.entry().index())
        }) {
            let apply = |step: &Step| match step {
                Step::Refused(error) => Err(error.clone()),
                Step::Write(write, arrival) => self.applier.apply_at_once(write, *arrival),
                Step::Restore(write) => self.applier.apply_at_once(write, Arrival::now()),
            };
            return Some((origin, steps.iter().map(apply).collect()));
        }
        let claim = writes().map(|write| write.entry().index()).collect();
        if let Err((origin, steps)) = self.queue.push(claim, (origin, steps)) {
            let refuse = |step: &Step| Err(step.checked()?.refuse(Cause::QueueFull));
            return Some((origin, steps.iter().map(refuse).collect()));
        }
        self.start_ready();
        None
    }

    /// The next write to end, or `None` if there is none under way.
    pub(crate) async fn next(&mut self) -> Option<Done<Origin>> {
        let (claim, done) = self.running.join_next().await?.ok()?;
        self.queue.finish(claim);
        self.start_ready();
        Some(done)
    }

    /// Starts no more writes to the entries that `list` changes, until [`resume`](Self::resume).
    /// Each write then happens wholly before the reload, or not at all.
    pub(crate) fn pause_for(&mut self, list: &ExchangeList) {
        let current = self.applier.table.list();
        let changed = current.positions().filter(|&(at, _)| !current.is_unchanged_in(list, at));
        self.queue.pause(changed.map(|(_, entry)| entry.index()).collect());
    }

    /// Whether the writes that the pause waits for have ended.
    pub(crate) fn is_paused(&self) -> bool {
        self.queue.is_paused()
    }

    pub(crate) fn resume(&mut self) {
        self.queue.pause(Claim::default());
        self.start_ready();
    }

    /// Cuts short the writes that have begun, and refuses the others. [`next`](Self::next) gives both.
    pub(crate) fn stop(&mut self) {
        self.stopping.send_replace(true);
        self.resume();
    }

    fn start_ready(&mut self) {
        while let Some((claim, (origin, steps))) = self.queue.next() {
            let (applier, mut stopping) = (Arc::clone(&self.applier), self.stopping.subscribe());
            self.running.spawn(async move {
                let mut results = Vec::with_capacity(steps.len());
                for step in steps {
                    results.push(step.run(&applier, &mut stopping).await);
                }
                (claim, (origin, results))
            });
        }
    }
}
