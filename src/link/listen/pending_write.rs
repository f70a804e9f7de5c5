//! The one write that a connection has under way.

use std::time::{Duration, Instant};

use crate::link::outgoing::Outgoing;
use crate::link::session::Ended;
use crate::master::{WriteOrder, WriteOutcome};

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// `Id` is what the device's answer repeats.
pub(in crate::link) struct PendingWrite<Id>(Option<Write<Id>>);

struct Write<Id> {
    id: Id,
    order: Box<WriteOrder>,
    answer_by: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Departure {
    Withdrawn,
    /// Some of it has been given to the kernel.
    Left,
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

    /// A write without an answer ends its connection, or TCP might deliver it much later.
    pub(in crate::link) fn check_time(&self, now: Instant) -> Result<(), Ended> {
        let is_overdue = self.deadline().is_some_and(|deadline| deadline <= now);
        if is_overdue { Err(Ended::Unanswered(WRITE_TIMEOUT)) } else { Ok(()) }
    }

    pub(in crate::link) fn abort(
        &mut self,
        outgoing: &mut Outgoing,
    ) -> Option<(WriteOrder, Departure)> {
        let order = *self.0.take()?.order;
        Some((order, if outgoing.revoke() { Departure::Withdrawn } else { Departure::Left }))
    }

    fn finish(&mut self, outcome: WriteOutcome) {
        if let Some(write) = self.0.take() {
            write.order.end(outcome);
        }
    }
}
