//! Carries writes out: at once where only memory changes, else in tasks, in order for each entry.

use std::sync::Arc;

use tokio::task::JoinSet;

use super::change::{Cause, Change, Refusal, Verdict};
use super::effects::Effects;
use super::write_queue::{Claim, WriteQueue};

pub(super) enum Step {
    Refused(Refusal),
    Write(Change),
    Restore(Change),
}

impl From<Result<Change, Refusal>> for Step {
    fn from(checked: Result<Change, Refusal>) -> Self {
        checked.map_or_else(Self::Refused, Self::Write)
    }
}

impl Step {
    fn change(&self) -> Result<&Change, Refusal> {
        match self {
            Self::Refused(refusal) => Err(refusal.clone()),
            Self::Write(change) | Self::Restore(change) => Ok(change),
        }
    }
}

/// A verdict for each step, and whom they are for.
pub(super) type Done<Asker> = (Asker, Vec<Verdict>);

pub(super) struct Writer<Asker> {
    effects: Arc<Effects>,
    queue: WriteQueue<(Asker, Vec<Step>)>,
    running: JoinSet<(Claim, Done<Asker>)>,
}

impl<Asker: Send + 'static> Writer<Asker> {
    pub(super) fn new(effects: Arc<Effects>) -> Self {
        Self { effects, queue: WriteQueue::new(), running: JoinSet::new() }
    }

    /// Takes the steps in order. If they are not done at once, [`next`](Self::next) gives them.
    pub(super) fn submit(&mut self, asker: Asker, steps: Vec<Step>) -> Option<Done<Asker>> {
        let entries = || steps.iter().filter_map(|step| step.change().ok()).map(Change::entry);
        if entries()
            .all(|entry| self.effects.is_immediate(entry) && self.queue.is_idle(entry.index()))
        {
            return Some((
                asker,
                steps.iter().map(|step| self.effects.commit(step.change()?)).collect(),
            ));
        }
        let claim = entries().map(|entry| entry.index()).collect();
        if let Err((asker, steps)) = self.queue.push(claim, (asker, steps)) {
            let refuse = |step: &Step| Err(step.change()?.refuse(Cause::QueueFull));
            return Some((asker, steps.iter().map(refuse).collect()));
        }
        self.start_ready();
        None
    }

    /// The next write to end, or `None` if there is none under way.
    pub(super) async fn next(&mut self) -> Option<Done<Asker>> {
        let (claim, done) = self.running.join_next().await?.ok()?;
        self.queue.finish(claim);
        self.start_ready();
        Some(done)
    }

    pub(super) async fn stop(&mut self) {
        self.running.shutdown().await;
    }

    fn start_ready(&mut self) {
        while let Some((claim, (asker, steps))) = self.queue.next() {
            let effects = Arc::clone(&self.effects);
            self.running.spawn(async move {
                let mut verdicts = Vec::with_capacity(steps.len());
                for step in steps {
                    verdicts.push(match step {
                        Step::Refused(refusal) => Err(refusal),
                        Step::Write(change) => effects.apply(&change).await,
                        Step::Restore(change) => effects.restore(&change).await,
                    });
                }
                (claim, (asker, verdicts))
            });
        }
    }
}
