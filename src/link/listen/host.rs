//! What a protocol provides for the master's end of a link: a login, and one write at a time.

use std::time::{Duration, Instant};

use crate::link::session::{Ended, Outgoing, Session};
use crate::list::ExchangeList;
use crate::master::readings::{DeviceIndex, FleetState};
use crate::master::{Fleet, Received, WriteOrder, WriteOutcome};
use crate::net::TlsServer;

/// The master's end of a link. Its first event is the login.
pub(crate) trait Host: Session<Event: Send> + Send + Sized + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;

    /// Creates a session from the fleet's settings, with the TLS acceptor to run first, if any.
    /// `None` if the fleet no longer has this link.
    fn open(now: Instant, fleet: &Fleet) -> Option<(Self, Option<TlsServer>)>;

    fn identify(first: &Self::Event, fleet_state: &FleetState) -> Result<DeviceIndex, LoginError>;

    fn refuse(&mut self, first: &Self::Event, refusal: &LoginError);

    /// Answers an event from an accepted device, including the login itself, and decodes it using
    /// the device's `list` from the fleet.
    fn interpret(&mut self, event: Self::Event, list: &ExchangeList) -> Result<Received, Unlisted>;

    /// The idle timeout: the session ends if no frame arrives for this long.
    fn longest_silence(&self) -> Duration;

    fn is_ready_to_write(&self) -> bool;

    fn write(&mut self, now: Instant, order: WriteOrder);

    /// Removes the pending write, and reports whether sending had begun. If not, it is never sent.
    fn abort_write(&mut self) -> Option<(WriteOrder, Departure)>;
}

/// Names the topic or path of a value that has no entry.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unlisted(pub(in crate::link) String);

pub(super) enum LoginFailure {
    Refused(LoginError),
    Ended(Ended),
    /// Dropped before its login, to make room for newer connections.
    Evicted,
}

/// Why the master refuses a login.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LoginError {
    #[error("its first message is no login")]
    NoLogin,
    /// Holds the name or id that the device claimed.
    #[error("{0} gave the wrong key")]
    WrongKey(String),
    #[error("{0} is not in the fleet")]
    UnknownDevice(String),
    #[error("the master is short of file descriptors; raise its limit (LimitNOFILE)")]
    NoRoom,
    #[error("a reload has just changed the device")]
    Reloaded,
}

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// The write awaiting a device's answer, if any. The answer echoes `Id` to identify the write.
pub(in crate::link) struct PendingWrite<Id>(Option<Issued<Id>>);

struct Issued<Id> {
    id: Id,
    order: Box<WriteOrder>,
    answer_by: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Departure {
    Withdrawn,
    /// At least part of the write has been passed to the kernel, so it may reach the device.
    Left,
}

impl<Id: PartialEq> PendingWrite<Id> {
    pub(in crate::link) const NONE: Self = Self(None);

    /// Tracks `order`, whose frames must be the revocable message in the connection's [`Outgoing`].
    pub(in crate::link) fn new(now: Instant, id: Id, order: WriteOrder) -> Self {
        Self(Some(Issued { id, order: Box::new(order), answer_by: now + WRITE_TIMEOUT }))
    }

    /// When the device's answer is due. `None` if no write is pending.
    pub(in crate::link) fn deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|write| write.answer_by)
    }

    /// Completes the pending write with `outcome` if `id` matches. Other answers are ignored.
    pub(in crate::link) fn settle(&mut self, id: &Id, outcome: WriteOutcome) {
        if self.0.as_ref().is_some_and(|write| write.id == *id) {
            self.finish(outcome);
        }
    }

    /// Cancels the write if it is still unsent, and its caller has gone or its deadline has passed.
    pub(in crate::link) fn withdraw_stale(
        &mut self,
        now: Instant,
        outgoing: &mut Outgoing,
    ) -> bool {
        let is_withdrawn =
            self.0.as_ref().is_some_and(|write| write.order.is_stale(now)) && outgoing.revoke();
        if is_withdrawn {
            self.finish(WriteOutcome::NotSent("it waited too long for the connection".to_owned()));
        }
        is_withdrawn
    }

    /// Fails if the answer is overdue. The connection must then end, or TCP might still deliver the
    /// write much later.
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
