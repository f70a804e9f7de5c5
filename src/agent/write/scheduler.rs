//! Carries writes out: at once where only memory changes, else in tasks, in order for each entry.

use super::error::{Cause, WriteError, WriteResult};
use super::queue::{Claim, WriteQueue};
use super::{CheckedWrite, WriteApplier};
use crate::list::ExchangeList;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::task::JoinSet;

pub(crate) enum Step {
    Refused(WriteError),
    Write(CheckedWrite),
    Restore(CheckedWrite),
}

impl From<Result<CheckedWrite, WriteError>> for Step {
    fn from(checked: Result<CheckedWrite, WriteError>) -> Self {
        checked.map_or_else(Self::Refused, Self::Write)
    }
}

impl Step {
    fn checked(&self) -> Result<&CheckedWrite, WriteError> {
        match self {
            Self::Refused(error) => Err(error.clone()),
            Self::Write(write) | Self::Restore(write) => Ok(write),
        }
    }
}

/// A step from another task, and where its result goes.
pub(crate) struct Submission(pub(crate) Step, pub(crate) oneshot::Sender<WriteResult>);

/// A result for each step, and whom they are for.
pub(crate) type Done<Origin> = (Origin, Vec<WriteResult>);

pub(crate) struct WriteScheduler<Origin> {
    applier: Arc<WriteApplier>,
    queue: WriteQueue<(Origin, Vec<Step>)>,
    running: JoinSet<(Claim, Done<Origin>)>,
}

impl<Origin: Send + 'static> WriteScheduler<Origin> {
    pub(crate) fn new(applier: Arc<WriteApplier>) -> Self {
        Self { applier, queue: WriteQueue::new(), running: JoinSet::new() }
    }

    /// Takes the steps in order. If they are not done at once, [`next`](Self::next) gives them.
    pub(crate) fn submit(&mut self, origin: Origin, steps: Vec<Step>) -> Option<Done<Origin>> {
        let writes = || steps.iter().filter_map(|step| step.checked().ok());
        if writes().all(|write| {
            self.applier.is_immediate(write) && self.queue.is_idle(write.entry().index())
        }) {
            return Some((
                origin,
                steps
                    .iter()
                    .map(|step| step.checked().and_then(|write| self.applier.apply_at_once(write)))
                    .collect(),
            ));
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

    pub(crate) async fn stop(&mut self) {
        self.running.shutdown().await;
    }

    fn start_ready(&mut self) {
        while let Some((claim, (origin, steps))) = self.queue.next() {
            let applier = Arc::clone(&self.applier);
            self.running.spawn(async move {
                let mut results = Vec::with_capacity(steps.len());
                for step in steps {
                    results.push(match step {
                        Step::Refused(error) => Err(error),
                        Step::Write(write) => applier.apply(&write).await,
                        Step::Restore(write) => applier.restore(&write).await,
                    });
                }
                (claim, (origin, results))
            });
        }
    }
}
