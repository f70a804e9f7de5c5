//! What holds for one address, however many devices share it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::id::Id;
use super::numbers::{IdleNumbers, Numbers};
use crate::client::{LikelyCause, Settings, TrafficClass};
use crate::secure::{Channel, Key};
use crate::wire::TransactionNumber;

pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) numbers: Numbers,
    pub(super) limits: Limits,
    /// Transactions with a datagram to send: repeats first, then new ones in order.
    pub(super) queue: VecDeque<Id>,
    pub(super) in_flight: u16,
    /// The transaction that its last datagram was of. It may have ended since.
    pub(super) last_sent: Option<Id>,
    pub(super) next_send_at: Instant,
    /// For each class, whether it is in the queue of ready peers.
    pub(super) is_ready: [bool; TrafficClass::COUNT],
    pub(super) likely_cause: Option<Box<LikelyCause>>,
    /// One for each keyed device at the address.
    channels: Box<[Channel]>,
}

/// All that is kept of an address between its transactions, which is most of the time.
pub(super) struct IdlePeer {
    numbers: IdleNumbers,
    /// Its [`Limits`], without a gap.
    in_flight: u16,
    shares_numbers: bool,
    channels: Box<[Channel]>,
}

impl IdlePeer {
    pub(super) fn new(numbers: IdleNumbers) -> Self {
        let Limits { in_flight, shares_numbers, .. } = Limits::NONE;
        Self { numbers, in_flight, shares_numbers, channels: Box::default() }
    }

    pub(super) fn resume(self, now: Instant, address: SocketAddr, queue: VecDeque<Id>) -> Peer {
        let Self { numbers, in_flight, shares_numbers, channels } = self;
        Peer {
            address,
            numbers: numbers.resume(now),
            limits: Limits { in_flight, shares_numbers, ..Limits::NONE },
            queue,
            in_flight: 0,
            last_sent: None,
            next_send_at: now,
            is_ready: [false; TrafficClass::COUNT],
            likely_cause: None,
            channels,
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
        forget_channels(&mut self.channels, now);
        self.numbers.age(now) && self.channels.is_empty()
    }
}

fn forget_channels(channels: &mut Box<[Channel]>, now: Instant) {
    let kept = std::mem::take(channels).into_iter().filter(|channel| !channel.is_forgettable(now));
    *channels = kept.collect();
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

    pub(super) fn channel(&self, name: &Arc<str>) -> Option<&Channel> {
        self.channels.get(self.place_of(name)?)
    }

    pub(super) fn channel_mut(&mut self, name: &Arc<str>) -> Option<&mut Channel> {
        self.place_of(name).map(|place| &mut self.channels[place])
    }

    /// The channel to the device `name`, which starts anew if it had another key.
    pub(super) fn open_channel(
        &mut self,
        now: Instant,
        key: &Key,
        name: &Arc<str>,
    ) -> &mut Channel {
        let new = || Channel::new(now, key.clone(), Arc::clone(name));
        let place = self.place_of(name).unwrap_or_else(|| {
            self.channels = std::mem::take(&mut self.channels).into_iter().chain([new()]).collect();
            self.channels.len() - 1
        });
        let channel = &mut self.channels[place];
        if !channel.adopt(key, name) {
            *channel = new();
        }
        channel
    }

    fn place_of(&self, name: &Arc<str>) -> Option<usize> {
        let is_named = |own: &Channel| Arc::ptr_eq(own.name(), name) || own.name() == name;
        self.channels.iter().position(is_named)
    }

    /// Whether an answer from it with `number` may be to a request of its own, though none is open.
    /// That holds for any unless it shares numbers, and for those that it had until a reload.
    pub(super) fn may_own(&self, now: Instant, number: TransactionNumber) -> bool {
        !self.limits.shares_numbers || self.numbers.may_be_held(now, number)
    }

    /// To be called about once a minute. Says whether it may be forgotten.
    pub(super) fn age(&mut self, now: Instant) -> bool {
        self.numbers.age(now);
        forget_channels(&mut self.channels, now);
        self.is_idle(now) && self.channels.is_empty() && self.numbers.are_all_free(now)
    }

    /// Takes out all that matters of it, if an [`IdlePeer`] can hold that.
    pub(super) fn suspend(&mut self, now: Instant) -> Option<IdlePeer> {
        let Limits { in_flight, gap, shares_numbers } = self.limits;
        let numbers = self.numbers.to_idle(now).filter(|_| self.is_idle(now) && gap.is_zero())?;
        Some(IdlePeer {
            numbers,
            in_flight,
            shares_numbers,
            channels: std::mem::take(&mut self.channels),
        })
    }

    fn is_idle(&self, now: Instant) -> bool {
        let has_work =
            !self.queue.is_empty() || self.in_flight > 0 || self.is_ready.contains(&true);
        !has_work && self.next_send_at <= now
    }
}
