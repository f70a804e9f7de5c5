//! Numbers, retransmits, pacing and matching. It is handed bytes and the time, and does no I/O.
//!
//! A caller [submits](Transactions::submit) requests, then repeats: take every
//! [failure](Transactions::poll_failure), send every [datagram](Transactions::poll_transmit), and
//! wait for a [datagram](Transactions::handle_datagram) or the [next wake](Transactions::next_wake).

mod id;
mod matching;
mod numbers;
mod peer;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use slab::Slab;

use self::id::{Id, PeerId};
use self::numbers::{Exhausted, Numbers};
use self::peer::Peer;
use super::{Lane, NoAnswer, Request, Settings, Target, Trouble};
use crate::wire::{Command, FormatError, Header, TransactionNumber, Version};

/// How long a number rests if more answers may be on their way, or if an agent remembers it.
const LONG_REST: Duration = Duration::from_secs(61);
/// After a read that was answered at its first attempt, only the network can make another answer.
const SHORT_REST: Duration = Duration::from_secs(5);
/// A later repeat might find the agent's record of the write gone, and be applied again.
const WRITE_REPEATED_FOR: Duration = Duration::from_secs(50);
/// Answers slower than this no longer arrive in a burst, so they need no room kept for them.
pub(crate) const ROOM_HELD: Duration = Duration::from_millis(50);
/// The most that jitter adds to a timeout.
const JITTER: f64 = 0.1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Transaction(Id),
    /// The peer's gap, or the rest of its numbers, is over.
    Peer(PeerId),
}

struct Transaction<Tag> {
    tag: Tag,
    peer: PeerId,
    request: Request,
    settings: Arc<Settings>,
    lane: Lane,
    flight: Option<Flight>,
}

/// A transaction from its first datagram on.
#[derive(Clone, Copy)]
struct Flight {
    number: TransactionNumber,
    has_shared_number: bool,
    attempts: u16,
    started: Instant,
    wait: Wait,
}

#[derive(Clone, Copy)]
enum Wait {
    /// For an answer, with room kept for it.
    WithRoom {
        until: Instant,
        deadline: Instant,
    },
    WithoutRoom {
        deadline: Instant,
    },
    /// In its peer's queue, to be sent again.
    ToRepeat,
}

#[derive(Default)]
struct LaneState {
    /// For this many more answers.
    room: usize,
    line: VecDeque<PeerId>,
}

/// Transactions with any number of devices. A `Tag` tells the caller which one has ended.
pub(crate) struct Transactions<Tag> {
    open: Slab<Transaction<Tag>>,
    by_number: BTreeSet<(TransactionNumber, Id)>,
    peers: Slab<Peer>,
    by_address: HashMap<SocketAddr, PeerId>,
    shared_numbers: Numbers,
    /// Peers that wait for one of the shared numbers to be given back.
    starved: BTreeSet<PeerId>,
    lanes: [LaneState; Lane::COUNT],
    timers: BTreeSet<(Instant, Timer)>,
    random: fastrand::Rng,
}

/// A datagram to send now.
pub(crate) struct Transmit<'a> {
    pub(crate) address: SocketAddr,
    lane: Lane,
    number: TransactionNumber,
    request: &'a Request,
    settings: &'a Settings,
}

impl Transmit<'_> {
    /// The vendor's devices may remember one source port for good, so 1.1 keeps to one socket.
    pub(super) fn socket_lane(&self) -> Lane {
        if self.settings.version == Version::V1_1 { Lane::Steady } else { self.lane }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) -> Result<(), FormatError> {
        let Settings { version, framing, ref key, .. } = *self.settings;
        self.request.format(Header { version, framing, number: self.number }, key.as_ref(), out)
    }
}

impl<Tag> Transactions<Tag> {
    /// `room` is how many answers the receive buffer holds.
    pub(crate) fn new(now: Instant, room: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let lane = || LaneState { room: room.div_ceil(Lane::COUNT).max(1), ..LaneState::default() };
        Self {
            open: Slab::new(),
            by_number: BTreeSet::new(),
            peers: Slab::new(),
            by_address: HashMap::default(),
            shared_numbers: Numbers::starting_at(random.u16(..), now),
            starved: BTreeSet::new(),
            lanes: [lane(), lane()],
            timers: BTreeSet::new(),
            random,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(crate) fn submit(&mut self, now: Instant, target: Target, request: Request, tag: Tag) {
        let Target { address, settings, lane } = target;
        let peer = *self.by_address.entry(address).or_insert_with(|| {
            let numbers = Numbers::starting_at(self.random.u16(..), now);
            PeerId(self.peers.insert(Peer::new(address, numbers, now)))
        });
        self.peers[peer.0].limits.tighten(&settings);
        let id = self.open.insert(Transaction { tag, peer, request, settings, lane, flight: None });
        self.peers[peer.0].queue.push_back(Id(id));
        self.line_up(peer);
    }

    /// Drops the transactions whose tag `keep` turns down.
    pub(crate) fn retain(&mut self, now: Instant, mut keep: impl FnMut(&mut Tag) -> bool) {
        let dropped =
            self.open.iter_mut().filter_map(|(id, open)| (!keep(&mut open.tag)).then_some(Id(id)));
        for id in dropped.collect::<Vec<_>>() {
            self.close(now, id, LONG_REST);
        }
    }

    /// The next request to have run out of retries.
    pub(crate) fn poll_failure(&mut self, now: Instant) -> Option<(Tag, NoAnswer)> {
        while self.timers.first().is_some_and(|&(at, _)| at <= now) {
            match self.timers.pop_first()?.1 {
                Timer::Peer(peer) => self.line_up(peer),
                Timer::Transaction(id) => {
                    if let Some(failure) = self.handle_timer(now, id) {
                        return Some(failure);
                    }
                }
            }
        }
        None
    }

    pub(crate) fn poll_transmit(&mut self, now: Instant) -> Option<Transmit<'_>> {
        let id = [Lane::Steady, Lane::Probing]
            .into_iter()
            .find_map(|lane| self.launch_next(now, lane))?;
        let Transaction { peer, request, settings, lane, flight, .. } = &self.open[id.0];
        let (address, number) = (self.peers[peer.0].address, flight.as_ref()?.number);
        Some(Transmit { address, lane: *lane, number, request, settings })
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Keeps `trouble` to explain the next failure at `address`.
    pub(crate) fn note(&mut self, address: SocketAddr, trouble: Trouble) {
        if let Some(peer) = self.by_address.get(&address) {
            self.peers[peer.0].trouble = Some(Box::new(trouble));
        }
    }

    /// Forgets the addresses that need no record any more.
    pub(crate) fn tidy(&mut self, now: Instant) {
        let Self { peers, by_address, .. } = self;
        by_address.retain(|_, id| !peers[id.0].is_at_rest(now) || peers.try_remove(id.0).is_none());
    }

    /// Lets looser settings take effect, after a reload.
    pub(crate) fn reset_limits(&mut self) {
        self.peers.iter_mut().for_each(|(_, peer)| peer.limits = peer::Limits::NONE);
        for (_, open) in &self.open {
            self.peers[open.peer.0].limits.tighten(&open.settings);
        }
    }

    /// Puts `id` in the line of the lane that its next datagram takes, if it has one to send.
    fn line_up(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(id.0) else { return };
        let Some(next) = peer.queue.front() else { return };
        let lane = self.open[next.0].lane as usize;
        if !std::mem::replace(&mut peer.lined_up[lane], true) {
            self.lanes[lane].line.push_back(id);
        }
    }

    fn launch_next(&mut self, now: Instant, lane: Lane) -> Option<Id> {
        while self.lanes[lane as usize].room > 0 {
            let peer = self.lanes[lane as usize].line.pop_front()?;
            self.peers[peer.0].lined_up[lane as usize] = false;
            if let Some(id) = self.launch(now, peer, lane) {
                self.line_up(peer);
                return Some(id);
            }
        }
        None
    }

    /// Counts the peer's next datagram as sent, or arranges for it to line up again when it can be.
    fn launch(&mut self, now: Instant, peer_id: PeerId, lane: Lane) -> Option<Id> {
        let peer = &mut self.peers[peer_id.0];
        let id = *peer.queue.front()?;
        let open = &mut self.open[id.0];
        if open.lane != lane || (open.flight.is_none() && peer.in_flight >= peer.limits.in_flight) {
            return None;
        }
        if now < peer.quiet_until {
            self.timers.insert((peer.quiet_until, Timer::Peer(peer_id)));
            return None;
        }
        let flight = match &mut open.flight {
            Some(flight) => flight,
            none => {
                let has_shared_number = peer.limits.shares_numbers;
                let numbers =
                    if has_shared_number { &mut self.shared_numbers } else { &mut peer.numbers };
                let number = numbers.take(now).inspect_err(|exhausted| match *exhausted {
                    Exhausted(Some(at)) => _ = self.timers.insert((at, Timer::Peer(peer_id))),
                    Exhausted(None) if has_shared_number => _ = self.starved.insert(peer_id),
                    Exhausted(None) => {}
                });
                let (number, wait) = (number.ok()?, Wait::ToRepeat);
                peer.in_flight += 1;
                self.by_number.insert((number, id));
                none.insert(Flight { number, has_shared_number, attempts: 0, started: now, wait })
            }
        };
        flight.attempts += 1;
        let timeout = open.settings.timeout_after(flight.attempts);
        let deadline = now + timeout.mul_f64(1.0 + JITTER * self.random.f64());
        let until = deadline.min(now + ROOM_HELD);
        flight.wait = Wait::WithRoom { until, deadline };
        self.timers.insert((until, Timer::Transaction(id)));
        self.lanes[lane as usize].room -= 1;
        peer.quiet_until = now + peer.limits.gap;
        peer.queue.pop_front()
    }

    fn handle_timer(&mut self, now: Instant, id: Id) -> Option<(Tag, NoAnswer)> {
        let open = &mut self.open[id.0];
        let flight = open.flight.as_mut()?;
        if let Wait::WithRoom { deadline, .. } = flight.wait {
            self.lanes[open.lane as usize].room += 1;
            flight.wait = Wait::WithoutRoom { deadline };
            self.timers.insert((deadline, Timer::Transaction(id)));
            return None;
        }
        let (peer_id, peer) = (open.peer, &mut self.peers[open.peer.0]);
        let is_forgettable =
            open.request.command == Command::Write && now > flight.started + WRITE_REPEATED_FOR;
        if flight.attempts <= open.settings.retries.into() && !is_forgettable {
            flight.wait = Wait::ToRepeat;
            peer.queue.push_front(id);
            self.line_up(peer_id);
            return None;
        }
        let failure = NoAnswer {
            address: peer.address,
            attempts: flight.attempts,
            elapsed: now - flight.started,
            trouble: peer.trouble.take().map(|trouble| *trouble),
        };
        Some((self.close(now, id, LONG_REST), failure))
    }

    /// Ends a transaction. Its number rests for `rest`, or longer if it was a write's.
    fn close(&mut self, now: Instant, id: Id, rest: Duration) -> Tag {
        let Transaction { tag, peer: peer_id, request, lane, flight, .. } = self.open.remove(id.0);
        let peer = &mut self.peers[peer_id.0];
        match flight.map_or(Wait::ToRepeat, |flight| flight.wait) {
            Wait::WithRoom { until, .. } => {
                self.lanes[lane as usize].room += 1;
                self.timers.remove(&(until, Timer::Transaction(id)));
            }
            Wait::WithoutRoom { deadline } => {
                self.timers.remove(&(deadline, Timer::Transaction(id)));
            }
            Wait::ToRepeat => peer.queue.retain(|&queued| queued != id),
        }
        if let Some(Flight { number, has_shared_number, .. }) = flight {
            let numbers =
                if has_shared_number { &mut self.shared_numbers } else { &mut peer.numbers };
            numbers.give_back(
                number,
                now + if request.command == Command::Write { LONG_REST } else { rest },
            );
            peer.in_flight -= 1;
            self.by_number.remove(&(number, id));
            while has_shared_number && let Some(starved) = self.starved.pop_first() {
                self.line_up(starved);
            }
        }
        self.line_up(peer_id);
        tag
    }
}
