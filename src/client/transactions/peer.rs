//! What holds for one address, however many devices share it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::id::Id;
use super::numbers::Numbers;
use crate::client::{LikelyCause, Settings, TrafficClass};

pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) numbers: Numbers,
    pub(super) limits: Limits,
    /// Transactions with a datagram to send: repeats first, then new ones in order.
    pub(super) queue: VecDeque<Id>,
    pub(super) in_flight: u16,
    pub(super) next_send_at: Instant,
    /// For each class, whether it is in the queue of ready peers.
    pub(super) is_ready: [bool; TrafficClass::COUNT],
    pub(super) likely_cause: Option<Box<LikelyCause>>,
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
    pub(super) fn new(address: SocketAddr, numbers: Numbers, now: Instant) -> Self {
        Self {
            address,
            numbers,
            limits: Limits::NONE,
            queue: VecDeque::new(),
            in_flight: 0,
            next_send_at: now,
            is_ready: [false; TrafficClass::COUNT],
            likely_cause: None,
        }
    }

    pub(super) fn is_window_full(&self) -> bool {
        self.in_flight >= self.limits.in_flight
    }

    pub(super) fn is_forgettable(&self, now: Instant) -> bool {
        let is_idle =
            self.queue.is_empty() && self.in_flight == 0 && !self.is_ready.contains(&true);
        is_idle && self.next_send_at <= now && self.numbers.are_all_free(now)
    }
}
