//! One request, from its submission to its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::id::PeerId;
use crate::client::{LikelyCause, Request, Session, Settings, TrafficClass};
use crate::secure::{SealedRequest, Token};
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
    pub(super) keyed: Option<Box<Keyed>>,
}

/// What a transaction with a key has besides. An attempt may take it several steps: a request in
/// a session that has ended, a handshake, and the request again.
pub(super) struct Keyed {
    pub(super) session: Session,
    pub(super) token: Token,
    /// What to send next. With `None`, the state of the session decides.
    pub(super) next: Option<Message>,
    pub(super) steps: u8,
    /// The attempts that earlier steps have lost.
    pub(super) earlier_attempts: u16,
    /// When its turn for a key exchange comes, if it has been given one.
    pub(super) turn: Option<Instant>,
    /// Its latest request. A write keeps its first.
    pub(super) sealed: Option<SealedRequest>,
    /// What the device has said against it, which anyone could have forged.
    pub(super) hint: Option<LikelyCause>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Initiation,
    Request,
}

/// A transaction from when it has a number.
#[derive(Clone, Copy)]
pub(super) struct Flight {
    pub(super) number: TransactionNumber,
    pub(super) has_shared_number: bool,
    pub(super) attempts: u16,
    /// What its latest datagram was.
    pub(super) sent: Message,
    /// How often the request itself has got out of this host.
    pub(super) departures: u16,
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
        self.flight.is_some_and(|flight| flight.departures > 0)
    }

    /// A forged hint may have taken back its only one.
    pub(super) fn attempts(&self) -> u16 {
        let earlier = self.keyed.as_ref().map_or(0, |keyed| keyed.earlier_attempts);
        (self.flight.map_or(0, |flight| flight.attempts) + earlier).max(1)
    }

    pub(super) fn is_write(&self) -> bool {
        self.request.command == Command::Write
    }

    /// An agent that restarts forgets which writes it has applied, and other devices never know.
    /// Only a session or a run keeps a repeat from being applied again.
    pub(super) fn is_repeatable(&self) -> bool {
        !self.is_write() || self.keyed.is_some() || self.request.is_bound
    }

    /// How long to wait after `attempts` datagrams, before jitter. What is sent only once waits as
    /// long as its repeats would have.
    pub(super) fn timeout_after(&self, attempts: u16) -> Duration {
        if self.is_repeatable() {
            return self.settings.timeout_after(attempts);
        }
        self.settings.timeouts().fold(Duration::ZERO, |waited, timeout| {
            if waited > WRITE_REPEATED_FOR { waited } else { waited + timeout }
        })
    }

    /// Whether an answer at `time` could be to a repeat that was held up, and applied again.
    pub(super) fn may_have_been_applied_twice(&self, time: Instant) -> bool {
        self.is_write()
            && self.flight.is_some_and(|flight| {
                flight.attempts > 1 && time >= flight.started + WRITE_REMEMBERED_FOR
            })
    }

    /// Whether its next datagram could leave at `time`.
    pub(super) fn may_send_at(&self, time: Instant) -> bool {
        let Some(flight) = self.flight.filter(|flight| flight.attempts > 0) else { return true };
        let is_too_late = self.is_write() && time > flight.started + WRITE_REPEATED_FOR;
        flight.may_repeat && flight.attempts <= self.settings.retries.into() && !is_too_late
    }
}

impl Flight {
    pub(super) fn new(now: Instant, number: TransactionNumber, has_shared_number: bool) -> Self {
        Self {
            number,
            has_shared_number,
            attempts: 0,
            sent: Message::Request,
            departures: 0,
            may_repeat: true,
            started: now,
            wait: Wait::ToSend,
        }
    }

    /// Its latest datagram did not get out after all.
    pub(super) fn cancel_departure(&mut self) {
        self.departures -= u16::from(self.sent == Message::Request);
    }
}
