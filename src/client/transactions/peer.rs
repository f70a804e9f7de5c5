//! What holds for one address, however many devices share it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::id::Id;
use super::numbers::{IdleNumbers, Numbers};
use crate::client::{LikelyCause, Settings, TrafficClass};
use crate::wire::TransactionNumber;

pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) numbers: Numbers,
    pub(super) limits: Limits,
    /// Transactions with a datagram to send: repeats first, then new writes, then new reads.
    pub(super) queue: VecDeque<Id>,
    pub(super) in_flight: u16,
    pub(super) next_send_at: Instant,
    /// For each class, whether it is in the queue of ready peers.
    pub(super) is_ready: [bool; TrafficClass::COUNT],
    pub(super) likely_cause: Option<Box<LikelyCause>>,
}

/// All that is kept of an address between its transactions, which is most of the time.
pub(super) struct IdlePeer {
    numbers: IdleNumbers,
    /// Its [`Limits`], without a gap.
    in_flight: u16,
    shares_numbers: bool,
}

impl IdlePeer {
    pub(super) fn new(numbers: IdleNumbers) -> Self {
        let Limits { in_flight, shares_numbers, .. } = Limits::NONE;
        Self { numbers, in_flight, shares_numbers }
    }

    pub(super) fn resume(self, now: Instant, address: SocketAddr, queue: VecDeque<Id>) -> Peer {
        let Self { numbers, in_flight, shares_numbers } = self;
        Peer {
            address,
            numbers: numbers.resume(now),
            limits: Limits { in_flight, shares_numbers, ..Limits::NONE },
            queue,
            in_flight: 0,
            next_send_at: now,
            is_ready: [false; TrafficClass::COUNT],
            likely_cause: None,
        }
    }

    pub(super) fn reset_limits(&mut self) {
        (self.in_flight, self.shares_numbers) =
            (Limits::NONE.in_flight, Limits::NONE.shares_numbers);
    }

    /// As [`Peer::may_own`].
    pub(super) fn may_own(&self, now: Instant, number: TransactionNumber) -> bool {
        !self.shares_numbers || self.numbers.resume(now).may_be_held(now, number)
    }

    /// As [`Peer::age`].
    pub(super) fn age(&mut self, now: Instant) -> bool {
        self.numbers.age(now)
    }
}

/// The strictest settings among the devices at an address.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) in_flight: u16,
    pub(super) gap: Duration,
    /// Answers that may come from anywhere are told apart by their number alone.
    pub(super) shares_numbers: bool,
}

impl Limits {
    pub(super) const NONE: Self =
        Self { in_flight: u16::MAX, gap: Duration::ZERO, shares_numbers: false };

    pub(super) fn tighten(&mut self, settings: &Settings) {
        self.in_flight = self.in_flight.min(settings.in_flight.get());
        self.gap = self.gap.max(settings.gap);
        self.shares_numbers |= settings.accept_any_source;
    }
}

impl Peer {
    pub(super) fn is_window_full(&self) -> bool {
        self.in_flight >= self.limits.in_flight
    }

    /// Whether an answer from it with `number` may be to a request of its own, though none is open.
    /// That holds for any unless it shares numbers, and for those that it had until a reload.
    pub(super) fn may_own(&self, now: Instant, number: TransactionNumber) -> bool {
        !self.limits.shares_numbers || self.numbers.may_be_held(now, number)
    }

    /// To be called about once a minute. Says whether it may be forgotten.
    pub(super) fn age(&mut self, now: Instant) -> bool {
        self.numbers.age(now);
        self.is_idle(now) && self.numbers.are_all_free(now)
    }

    /// Takes out all that matters of it, if an [`IdlePeer`] can hold that.
    pub(super) fn suspend(&mut self, now: Instant) -> Option<IdlePeer> {
        let Limits { in_flight, gap, shares_numbers } = self.limits;
        let numbers = self.numbers.to_idle(now).filter(|_| self.is_idle(now) && gap.is_zero())?;
        Some(IdlePeer { numbers, in_flight, shares_numbers })
    }

    fn is_idle(&self, now: Instant) -> bool {
        let has_work =
            !self.queue.is_empty() || self.in_flight > 0 || self.is_ready.contains(&true);
        !has_work && self.next_send_at <= now
    }
}
