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
use super::{LikelyCause, NoAnswer, Request, Settings, Target, TrafficClass};
use crate::wire::{Command, FormatError, Header, TransactionNumber, Version};

/// How long a number is not used again if more answers may be on their way, or if an agent remembers it.
const LONG_HOLD_DOWN: Duration = Duration::from_secs(61);
/// After a read that was answered at its first attempt, only the network can make another answer.
const SHORT_HOLD_DOWN: Duration = Duration::from_secs(5);
/// A later repeat might find the agent's record of the write gone, and be applied again.
const WRITE_REPEATED_FOR: Duration = Duration::from_secs(50);
/// Answers slower than this no longer arrive in a burst, so they need no slot in the receive buffer.
pub(crate) const RESERVATION_TIME: Duration = Duration::from_millis(50);
/// The most that jitter adds to a timeout.
const JITTER: f64 = 0.1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Transaction(Id),
    /// The peer's gap, or the hold-down of its numbers, is over.
    Peer(PeerId),
}

struct Transaction<Tag> {
    tag: Tag,
    peer: PeerId,
    request: Request,
    settings: Arc<Settings>,
    class: TrafficClass,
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

#[derive(Default)]
struct ClassState {
    /// How many more answers its share of the receive buffer takes.
    free_slots: usize,
    /// The peers that have a datagram to send, each once.
    ready: VecDeque<PeerId>,
}

/// Transactions with any number of devices. A `Tag` tells the caller which one has ended.
pub(crate) struct Transactions<Tag> {
    open: Slab<Transaction<Tag>>,
    by_number: BTreeSet<(TransactionNumber, Id)>,
    peers: Slab<Peer>,
    by_address: HashMap<SocketAddr, PeerId>,
    shared_numbers: Numbers,
    /// Peers that wait for one of the shared numbers to be released.
    awaiting_number: BTreeSet<PeerId>,
    classes: [ClassState; TrafficClass::COUNT],
    timers: BTreeSet<(Instant, Timer)>,
    random: fastrand::Rng,
}

/// A datagram to send now.
pub(crate) struct Transmit<'a> {
    pub(crate) address: SocketAddr,
    class: TrafficClass,
    number: TransactionNumber,
    request: &'a Request,
    settings: &'a Settings,
}

impl Transmit<'_> {
    /// The vendor's devices may remember one source port for good, so 1.1 keeps to one socket.
    pub(super) fn socket_class(&self) -> TrafficClass {
        if self.settings.version == Version::V1_1 { TrafficClass::Live } else { self.class }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) -> Result<(), FormatError> {
        let Settings { version, framing, ref key, .. } = *self.settings;
        self.request.format(Header { version, framing, number: self.number }, key.as_ref(), out)
    }
}

impl<Tag> Transactions<Tag> {
    /// `capacity` is how many answers the receive buffer holds.
    pub(crate) fn new(now: Instant, capacity: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let class = || ClassState {
            free_slots: capacity.div_ceil(TrafficClass::COUNT).max(1),
            ..ClassState::default()
        };
        Self {
            open: Slab::new(),
            by_number: BTreeSet::new(),
            peers: Slab::new(),
            by_address: HashMap::default(),
            shared_numbers: Numbers::starting_at(random.u16(..), now),
            awaiting_number: BTreeSet::new(),
            classes: [class(), class()],
            timers: BTreeSet::new(),
            random,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(crate) fn submit(&mut self, now: Instant, target: Target, request: Request, tag: Tag) {
        let Target { address, settings, class } = target;
        let peer = *self.by_address.entry(address).or_insert_with(|| {
            let numbers = Numbers::starting_at(self.random.u16(..), now);
            PeerId(self.peers.insert(Peer::new(address, numbers, now)))
        });
        self.peers[peer.0].limits.tighten(&settings);
        let id =
            self.open.insert(Transaction { tag, peer, request, settings, class, flight: None });
        self.peers[peer.0].queue.push_back(Id(id));
        self.mark_ready(peer);
    }

    /// Drops the transactions whose tag `keep` turns down.
    pub(crate) fn retain(&mut self, now: Instant, mut keep: impl FnMut(&mut Tag) -> bool) {
        let dropped =
            self.open.iter_mut().filter_map(|(id, open)| (!keep(&mut open.tag)).then_some(Id(id)));
        for id in dropped.collect::<Vec<_>>() {
            self.close(now, id, LONG_HOLD_DOWN);
        }
    }

    /// The next request to have run out of retries.
    pub(crate) fn poll_failure(&mut self, now: Instant) -> Option<(Tag, NoAnswer)> {
        while self.timers.first().is_some_and(|&(at, _)| at <= now) {
            match self.timers.pop_first()?.1 {
                Timer::Peer(peer) => self.mark_ready(peer),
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
        let id = [TrafficClass::Live, TrafficClass::Probe]
            .into_iter()
            .find_map(|class| self.launch_next(now, class))?;
        let Transaction { peer, request, settings, class, flight, .. } = &self.open[id.0];
        let (address, number) = (self.peers[peer.0].address, flight.as_ref()?.number);
        Some(Transmit { address, class: *class, number, request, settings })
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Keeps `likely_cause` to explain the next failure at `address`.
    pub(crate) fn note(&mut self, address: SocketAddr, likely_cause: LikelyCause) {
        if let Some(peer) = self.by_address.get(&address) {
            self.peers[peer.0].likely_cause = Some(Box::new(likely_cause));
        }
    }

    /// Forgets the addresses that need no record any more.
    pub(crate) fn prune(&mut self, now: Instant) {
        let Self { peers, by_address, .. } = self;
        by_address
            .retain(|_, id| !peers[id.0].is_forgettable(now) || peers.try_remove(id.0).is_none());
    }

    /// Lets looser settings take effect, after a reload.
    pub(crate) fn reset_limits(&mut self) {
        self.peers.iter_mut().for_each(|(_, peer)| peer.limits = peer::Limits::NONE);
        for (_, open) in &self.open {
            self.peers[open.peer.0].limits.tighten(&open.settings);
        }
    }

    /// Queues the peer in the class of its next datagram, if it has one to send.
    fn mark_ready(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(id.0) else { return };
        let Some(next) = peer.queue.front() else { return };
        let class = self.open[next.0].class as usize;
        if !std::mem::replace(&mut peer.is_ready[class], true) {
            self.classes[class].ready.push_back(id);
        }
    }

    fn launch_next(&mut self, now: Instant, class: TrafficClass) -> Option<Id> {
        while self.classes[class as usize].free_slots > 0 {
            let peer = self.classes[class as usize].ready.pop_front()?;
            self.peers[peer.0].is_ready[class as usize] = false;
            if let Some(id) = self.launch(now, peer, class) {
                self.mark_ready(peer);
                return Some(id);
            }
        }
        None
    }

    /// Counts the peer's next datagram as sent. If that has to wait, whatever it waits for will
    /// mark the peer ready again.
    fn launch(&mut self, now: Instant, peer_id: PeerId, class: TrafficClass) -> Option<Id> {
        let peer = &self.peers[peer_id.0];
        let id = *peer.queue.front()?;
        let open = &self.open[id.0];
        if open.class != class || (open.flight.is_none() && peer.is_window_full()) {
            return None;
        }
        if now < peer.next_send_at {
            self.timers.insert((peer.next_send_at, Timer::Peer(peer_id)));
            return None;
        }
        let flight = match open.flight {
            Some(flight) => flight,
            None => self.assign_number(now, id)?,
        };
        self.begin_attempt(now, id, flight);
        Some(id)
    }

    /// `None` if no number is free.
    fn assign_number(&mut self, now: Instant, id: Id) -> Option<Flight> {
        let peer_id = self.open[id.0].peer;
        let has_shared_number = self.peers[peer_id.0].limits.shares_numbers;
        match self.numbers(peer_id, has_shared_number).take(now) {
            Ok(number) => {
                self.peers[peer_id.0].in_flight += 1;
                self.by_number.insert((number, id));
                let wait = Wait::ToSend;
                return Some(Flight { number, has_shared_number, attempts: 0, started: now, wait });
            }
            Err(Exhausted::Until(free_at)) => {
                _ = self.timers.insert((free_at, Timer::Peer(peer_id)))
            }
            Err(Exhausted::UntilReleased) if has_shared_number => {
                _ = self.awaiting_number.insert(peer_id)
            }
            Err(Exhausted::UntilReleased) => {}
        }
        None
    }

    fn numbers(&mut self, peer: PeerId, shared: bool) -> &mut Numbers {
        if shared { &mut self.shared_numbers } else { &mut self.peers[peer.0].numbers }
    }

    fn begin_attempt(&mut self, now: Instant, id: Id, mut flight: Flight) {
        let open = &mut self.open[id.0];
        flight.attempts += 1;
        let timeout = open.settings.timeout_after(flight.attempts);
        let deadline = now + timeout.mul_f64(1.0 + JITTER * self.random.f64());
        let until = deadline.min(now + RESERVATION_TIME);
        open.flight = Some(Flight { wait: Wait::Reserved { until, deadline }, ..flight });
        self.timers.insert((until, Timer::Transaction(id)));
        self.classes[open.class as usize].free_slots -= 1;

        let peer = &mut self.peers[open.peer.0];
        peer.queue.pop_front();
        peer.next_send_at = now + peer.limits.gap;
    }

    fn handle_timer(&mut self, now: Instant, id: Id) -> Option<(Tag, NoAnswer)> {
        let open = &mut self.open[id.0];
        let flight = open.flight.as_mut()?;
        if let Wait::Reserved { deadline, .. } = flight.wait {
            self.classes[open.class as usize].free_slots += 1;
            flight.wait = Wait::Unreserved { deadline };
            self.timers.insert((deadline, Timer::Transaction(id)));
            return None;
        }
        let (peer_id, peer) = (open.peer, &mut self.peers[open.peer.0]);
        let is_too_late =
            open.request.command == Command::Write && now > flight.started + WRITE_REPEATED_FOR;
        if flight.attempts <= open.settings.retries.into() && !is_too_late {
            flight.wait = Wait::ToSend;
            peer.queue.push_front(id);
            self.mark_ready(peer_id);
            return None;
        }
        let failure = NoAnswer {
            address: peer.address,
            attempts: flight.attempts,
            elapsed: now - flight.started,
            likely_cause: peer.likely_cause.take().map(|likely_cause| *likely_cause),
        };
        Some((self.close(now, id, LONG_HOLD_DOWN), failure))
    }

    /// Ends a transaction. Its number is held down for `hold_down`, or longer if it was a write's.
    fn close(&mut self, now: Instant, id: Id, hold_down: Duration) -> Tag {
        let Transaction { tag, peer: peer_id, request, class, flight, .. } = self.open.remove(id.0);
        let peer = &mut self.peers[peer_id.0];
        match flight.map_or(Wait::ToSend, |flight| flight.wait) {
            Wait::Reserved { until, .. } => {
                self.classes[class as usize].free_slots += 1;
                self.timers.remove(&(until, Timer::Transaction(id)));
            }
            Wait::Unreserved { deadline } => {
                self.timers.remove(&(deadline, Timer::Transaction(id)));
            }
            Wait::ToSend => peer.queue.retain(|&queued| queued != id),
        }
        if let Some(Flight { number, has_shared_number, .. }) = flight {
            let numbers =
                if has_shared_number { &mut self.shared_numbers } else { &mut peer.numbers };
            numbers.release(
                number,
                now + if request.command == Command::Write { LONG_HOLD_DOWN } else { hold_down },
            );
            peer.in_flight -= 1;
            self.by_number.remove(&(number, id));
            while has_shared_number && let Some(waiting) = self.awaiting_number.pop_first() {
                self.mark_ready(waiting);
            }
        }
        self.mark_ready(peer_id);
        tag
    }
}
