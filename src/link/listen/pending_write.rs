//! The one write that a connection has under way.

use std::time::{Duration, Instant};

use crate::link::outgoing::Outgoing;
use crate::master::{WriteOrder, WriteOutcome};

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// `Id` is what the device's answer repeats.
pub(in crate::link) struct PendingWrite<Id>(Option<Write<Id>>);

struct Write<Id> {
    id: Id,
    order: Box<WriteOrder>,
    answer_by: Instant,
}

impl<Id: PartialEq> PendingWrite<Id> {
    pub(in crate::link) const NONE: Self = Self(None);

    /// For an order whose frames are the revocable ones in the connection's [`Outgoing`].
    pub(in crate::link) fn new(now: Instant, id: Id, order: WriteOrder) -> Self {
        Self(Some(Write { id, order: Box::new(order), answer_by: now + WRITE_TIMEOUT }))
    }

    /// `None` if no write is under way.
    pub(in crate::link) fn deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|write| write.answer_by)
    }

    /// An answer to anything else is ignored.
    pub(in crate::link) fn settle(&mut self, id: &Id, outcome: WriteOutcome) {
        if self.0.as_ref().is_some_and(|write| write.id == *id) {
            self.finish(outcome);
        }
    }

    /// Takes the write back if it has not left, and its caller has gone or its time is up.
    pub(in crate::link) fn withdraw_stale(
        &mut self,
        now: Instant,
        outgoing: &mut Outgoing,
    ) -> bool {
        let is_stale =
            |write: &Write<Id>| write.order.done.is_closed() || write.order.deadline <= now;
        let is_withdrawn = self.0.as_ref().is_some_and(is_stale) && outgoing.revoke();
        if is_withdrawn {
            self.finish(WriteOutcome::NotSent("it waited too long for the connection".to_owned()));
        }
        is_withdrawn
    }

    pub(in crate::link) fn expire(&mut self, now: Instant, outgoing: &mut Outgoing) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.abort(&format!("no answer in {WRITE_TIMEOUT:?}"), outgoing);
        }
    }

    /// Ends the write without an answer.
    pub(in crate::link) fn abort(&mut self, reason: &str, outgoing: &mut Outgoing) {
        self.finish(match outgoing.revoke() {
            true => WriteOutcome::NotSent(reason.to_owned()),
            false => WriteOutcome::Unconfirmed(reason.to_owned()),
        });
    }

    fn finish(&mut self, outcome: WriteOutcome) {
        if let Some(write) = self.0.take() {
            let _ = write.order.done.send(outcome);
        }
    }
}
