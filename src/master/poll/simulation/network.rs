//! A network that is sound for some minutes, and then bad for a while.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::timeline::{Timeline, any_millis};
use crate::wire::{Body, Command, Frame, Packet, TransactionNumber, Value};

/// The protocol cannot be safe with datagrams that live for ever.
const LONGEST_DELAY_MILLIS: u64 = 4000;
pub(super) const LONGEST_DELAY: Duration = Duration::from_millis(LONGEST_DELAY_MILLIS);

#[derive(Clone)]
pub(super) struct Datagram {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) bytes: Vec<u8>,
    /// The packet, if it carries a request.
    pub(super) request: Option<Vec<u8>>,
}

impl Datagram {
    /// The value, if this is a request to write one.
    pub(super) fn written_value(&self) -> Option<Value<'static>> {
        let Body::WriteRequest(assignments) = Packet::parse(self.request.as_ref()?).ok()?.body
        else {
            return None;
        };
        str::from_utf8(assignments.last()?.text).ok()?.parse().ok().map(Value::Long)
    }

    /// Its transaction number, if this asks for the first page of a catalog.
    pub(super) fn begins_fetch(&self) -> Option<TransactionNumber> {
        let frame = Frame::parse(self.request.as_ref()?).ok()?;
        (frame.command == Command::CatalogPage && frame.payload == b"0")
            .then_some(frame.header.number)
    }
}

#[derive(Clone, Copy)]
enum Condition {
    Sound {
        since: Instant,
    },
    /// With the share of datagrams that each mishap befalls.
    Bad {
        lost: f64,
        repeated: f64,
        delayed: f64,
    },
}

pub(super) struct Network {
    random: Rng,
    condition: Condition,
    changes_at: Instant,
    pub(super) in_transit: Timeline<Datagram>,
}

impl Network {
    pub(super) fn new(now: Instant, random: Rng) -> Self {
        let condition = Condition::Sound { since: now };
        Self { random, condition, changes_at: now, in_transit: Timeline::new() }
    }

    pub(super) fn sound_since(&self) -> Option<Instant> {
        match self.condition {
            Condition::Sound { since } => Some(since),
            Condition::Bad { .. } => None,
        }
    }

    pub(super) fn send(&mut self, now: Instant, datagram: Datagram) {
        if now >= self.changes_at {
            self.change_condition(now);
        }
        let Self { random, in_transit, .. } = self;
        let Condition::Bad { lost, repeated, delayed } = self.condition else {
            return in_transit.add(now + any_millis(random, 1..10), datagram);
        };
        let copies = if random.f64() < repeated { random.usize(2..4) } else { 1 };
        for copy in std::iter::repeat_n(datagram, copies) {
            let longest = if random.f64() < delayed { LONGEST_DELAY_MILLIS } else { 50 };
            if random.f64() >= lost {
                in_transit.add(now + any_millis(random, 1..longest), copy);
            }
        }
    }

    fn change_condition(&mut self, now: Instant) {
        let mut share = || self.random.f64() / 2.0;
        self.condition = match self.condition {
            Condition::Sound { .. } => {
                Condition::Bad { lost: share(), repeated: share(), delayed: share() }
            }
            Condition::Bad { .. } => Condition::Sound { since: now },
        };
        let millis = match self.condition {
            // Liveness is checked only once all has been well for minutes.
            Condition::Sound { .. } => 300_000..600_000,
            Condition::Bad { .. } => 20_000..400_000,
        };
        self.changes_at = now + any_millis(&mut self.random, millis);
    }
}
