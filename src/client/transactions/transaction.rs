//! One request, from its submission to its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::id::PeerId;
use crate::client::{Request, Settings, TrafficClass};
use crate::wire::{Command, TransactionNumber, WRITE_REMEMBERED_FOR};

/// A later repeat might find the agent's record of the write gone, and be applied again.
const WRITE_REPEATED_FOR: Duration = Duration::from_secs(50);

pub(super) struct Transaction<Tag> {
    pub(super) tag: Tag,
    pub(super) peer: PeerId,
    pub(super) request: Request,
    pub(super) settings: Arc<Settings>,
    pub(super) class: TrafficClass,
    pub(super) flight: Option<Flight>,
}

/// A transaction from when it has a number.
#[derive(Clone, Copy)]
pub(super) struct Flight {
    pub(super) number: TransactionNumber,
    pub(super) has_shared_number: bool,
    pub(super) attempts: u16,
    /// The attempts that this host turned down, as for want of a route.
    pub(super) send_errors: u16,
    pub(super) may_repeat: bool,
    /// The time of the first attempt.
    pub(super) started: Instant,
    pub(super) wait: Wait,
}

#[derive(Clone, Copy)]
pub(super) enum Wait {
    /// For an answer, with a slot in the receive buffer kept for it.
    Reserved {
        until: Instant,
        deadline: Instant,
    },
    Unreserved {
        deadline: Instant,
    },
    /// In its peer's queue.
    ToSend,
}

impl<Tag> Transaction<Tag> {
    pub(super) fn has_left(&self) -> bool {
        self.flight.is_some_and(|flight| flight.attempts > flight.send_errors)
    }

    /// Whether an answer at `time` could be to a repeat that was held up, and applied again.
    pub(super) fn may_have_been_applied_twice(&self, time: Instant) -> bool {
        self.request.command == Command::Write
            && self.flight.is_some_and(|flight| {
                flight.attempts > 1 && time >= flight.started + WRITE_REMEMBERED_FOR
            })
    }

    /// Whether its next datagram could leave at `time`.
    pub(super) fn may_send_at(&self, time: Instant) -> bool {
        let Some(flight) = self.flight.filter(|flight| flight.attempts > 0) else { return true };
        let is_too_late =
            self.request.command == Command::Write && time > flight.started + WRITE_REPEATED_FOR;
        flight.may_repeat && flight.attempts <= self.settings.retries.into() && !is_too_late
    }
}

impl Flight {
    pub(super) fn new(now: Instant, number: TransactionNumber, has_shared_number: bool) -> Self {
        Self {
            number,
            has_shared_number,
            attempts: 0,
            send_errors: 0,
            may_repeat: true,
            started: now,
            wait: Wait::ToSend,
        }
    }
}
