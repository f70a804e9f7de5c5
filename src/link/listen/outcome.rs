//! The one write that a connection has under way.

use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::master::WriteOutcome;

const VERDICT_TIME: Duration = Duration::from_secs(10);

/// `Mark` is what the device's answer repeats.
pub(in crate::link) struct AwaitedOutcome<Mark>(
    Option<(Mark, Instant, oneshot::Sender<WriteOutcome>)>,
);

impl<Mark: PartialEq> AwaitedOutcome<Mark> {
    pub(in crate::link) const NONE: Self = Self(None);

    pub(in crate::link) fn new(
        now: Instant,
        mark: Mark,
        done: oneshot::Sender<WriteOutcome>,
    ) -> Self {
        Self(Some((mark, now + VERDICT_TIME, done)))
    }

    /// `None` if no write is under way.
    pub(in crate::link) fn deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|(_, deadline, _)| *deadline)
    }

    /// An answer to anything else is ignored.
    pub(in crate::link) fn settle(&mut self, mark: &Mark, verdict: WriteOutcome) {
        if let Some((_, _, done)) = self.0.take_if(|(awaited, ..)| awaited == mark) {
            let _ = done.send(verdict);
        }
    }

    pub(in crate::link) fn expire(&mut self, now: Instant) {
        if let Some((_, _, done)) = self.0.take_if(|(_, deadline, _)| *deadline <= now) {
            let _ = done.send(WriteOutcome::Unconfirmed(format!("no answer in {VERDICT_TIME:?}")));
        }
    }
}
