//! The one write that a connection has under way.

use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::master::WriteOutcome;

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// `Mark` is what the device's answer repeats.
pub(in crate::link) struct PendingWrite<Mark>(
    Option<(Mark, Instant, oneshot::Sender<WriteOutcome>)>,
);

impl<Mark: PartialEq> PendingWrite<Mark> {
    pub(in crate::link) const NONE: Self = Self(None);

    pub(in crate::link) fn new(
        now: Instant,
        mark: Mark,
        done: oneshot::Sender<WriteOutcome>,
    ) -> Self {
        Self(Some((mark, now + WRITE_TIMEOUT, done)))
    }

    /// `None` if no write is under way.
    pub(in crate::link) fn deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|(_, deadline, _)| *deadline)
    }

    /// An answer to anything else is ignored.
    pub(in crate::link) fn settle(&mut self, mark: &Mark, outcome: WriteOutcome) {
        if let Some((_, _, done)) = self.0.take_if(|(own, ..)| own == mark) {
            let _ = done.send(outcome);
        }
    }

    pub(in crate::link) fn expire(&mut self, now: Instant) {
        if let Some((_, _, done)) = self.0.take_if(|(_, deadline, _)| *deadline <= now) {
            let _ = done.send(WriteOutcome::Unconfirmed(format!("no answer in {WRITE_TIMEOUT:?}")));
        }
    }
}
