//! Numbers, retransmits, pacing and matching. It is handed bytes and the time, and does no I/O.
//!
//! A caller [submits](Transactions::submit) requests, then repeats: take every
//! [failure](Transactions::poll_failure), send every [datagram](Transactions::poll_transmit), and
//! wait for a [datagram](Transactions::handle_datagram) or the [next wake](Transactions::next_wake).

#[cfg(test)]
mod bounds;
mod id;
mod keyed;
#[cfg(test)]
#[cfg(feature = "keys")]
mod keyed_tests;
mod matching;
mod numbers;
mod peer;
mod peers;
mod sending;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use foldhash::HashMap;
use slab::Slab;

pub(crate) use self::id::Id;
use self::id::PeerId;
pub(crate) use self::numbers::REQUESTS_PER_SECOND;
use self::numbers::{HoldDown, Numbers};
use self::peers::Peers;
pub(crate) use self::sending::{RESERVATION_TIME, Transmit};
use self::transaction::{Flight, Transaction, Wait};
use super::{LikelyCause, NoAnswer, Request, Target, TrafficClass};
use crate::process::throttle::Bucket;
use crate::secure::Token;
use crate::wire::{Command, TransactionNumber};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Transaction(Id),
    /// The peer's gap, or the hold-down of its numbers, is over.
    Peer(PeerId),
    /// Its send buffer may have drained.
    Resume(TrafficClass),
}

#[derive(Default)]
struct ClassState {
    /// How many more answers its share of the receive buffer takes.
    free_slots: usize,
    /// The peers that have a datagram to send, each once.
    ready: VecDeque<PeerId>,
    /// Its send buffer was full a moment ago.
    is_paused: bool,
}

/// Transactions with any number of devices. A `Tag` tells the caller which one has ended.
pub(crate) struct Transactions<Tag> {
    open: Slab<Transaction<Tag>>,
    by_number: BTreeSet<(TransactionNumber, Id)>,
    peers: Peers,
    by_token: HashMap<Token, Id>,
    /// Spreads out the key exchanges.
    key_exchanges: Bucket,
    shared_numbers: Numbers,
    /// Peers that wait for one of the shared numbers to be released.
    awaiting_number: BTreeSet<PeerId>,
    classes: [ClassState; TrafficClass::COUNT],
    timers: BTreeSet<(Instant, Timer)>,
    random: fastrand::Rng,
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
            peers: Peers::default(),
            by_token: HashMap::default(),
            key_exchanges: Bucket::FULL,
            shared_numbers: Numbers::starting_at(random.u16(..), now).for_heavy_use(),
            awaiting_number: BTreeSet::new(),
            classes: [class(), class()],
            timers: BTreeSet::new(),
            random,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// A write goes ahead of the reads that have yet to be sent to its address, so that nothing comes
    /// between it and the read that checked the device.
    pub(crate) fn submit(
        &mut self,
        now: Instant,
        target: Target,
        request: Request,
        tag: Tag,
    ) -> Id {
        debug_assert_eq!(target.session.is_some(), target.settings.key.is_some());
        let Target { address, settings, class, session } = target;
        let peer = self.peers.activate(now, address, &mut self.random);
        self.peers[peer].limits.tighten(&settings);
        let keyed = session.map(|session| self.begin_keyed(Id(self.open.vacant_key()), session));
        let id = self.open.insert(Transaction {
            tag,
            peer,
            request,
            settings,
            class,
            flight: None,
            keyed,
        });
        let queue = &mut self.peers[peer].queue;
        let gives_way =
            |&Id(queued): &Id| self.open[queued].flight.is_none() && !self.open[queued].is_write();
        let place = self.open[id].is_write().then(|| queue.iter().position(gives_way));
        queue.insert(place.flatten().unwrap_or(queue.len()), Id(id));
        self.mark_ready(peer);
        Id(id)
    }

    /// Drops an open transaction, unless a datagram of it has left. Says whether it did.
    pub(crate) fn withdraw(&mut self, now: Instant, id: Id) -> bool {
        let is_unsent = !self.open[id.0].has_left();
        if is_unsent {
            self.close(now, id, HoldDown::Short);
        }
        is_unsent
    }

    /// Makes an open transaction's latest attempt its last. It keeps its place among those in
    /// flight until that is answered or times out, so a device that has stalled gets no flood.
    pub(crate) fn stop_repeating(&mut self, id: Id) {
        if let Some(flight) = &mut self.open[id.0].flight {
            flight.may_repeat = false;
        }
    }

    /// Drops the transactions whose tag `keep` turns down.
    pub(crate) fn retain(&mut self, now: Instant, mut keep: impl FnMut(&mut Tag) -> bool) {
        let dropped =
            self.open.iter_mut().filter_map(|(id, open)| (!keep(&mut open.tag)).then_some(Id(id)));
        for id in dropped.collect::<Vec<_>>() {
            self.close(now, id, HoldDown::Long);
        }
    }

    /// The next request to have run out of retries.
    pub(crate) fn poll_failure(&mut self, now: Instant) -> Option<(Tag, NoAnswer)> {
        while self.timers.first().is_some_and(|&(at, _)| at <= now) {
            match self.timers.pop_first()?.1 {
                Timer::Peer(peer) => self.mark_ready(peer),
                Timer::Resume(class) => self.classes[class as usize].is_paused = false,
                Timer::Transaction(id) => {
                    if let Some(failure) = self.handle_timer(now, id) {
                        return Some(failure);
                    }
                }
            }
        }
        None
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Keeps `likely_cause` to explain the next failure at `address`.
    fn note(&mut self, address: SocketAddr, likely_cause: LikelyCause) {
        if let Some(peer) = self.peers.active_at(address) {
            peer.likely_cause = Some(Box::new(likely_cause));
        }
    }

    /// Forgets the addresses that need no record any more.
    pub(crate) fn prune(&mut self, now: Instant) {
        self.shared_numbers.forget_expired(now);
        self.peers.prune(now);
    }

    /// Lets looser settings take effect, after a reload.
    pub(crate) fn reset_limits(&mut self) {
        self.peers.reset_limits();
        for (_, open) in &self.open {
            self.peers[open.peer].limits.tighten(&open.settings);
        }
    }

    /// Queues the peer in the class of its next datagram, if it has one to send.
    fn mark_ready(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        let Some(next) = peer.queue.front() else { return };
        let class = self.open[next.0].class as usize;
        if !std::mem::replace(&mut peer.is_ready[class], true) {
            self.classes[class].ready.push_back(id);
        }
    }

    fn numbers(&mut self, peer: PeerId, shared: bool) -> &mut Numbers {
        if shared { &mut self.shared_numbers } else { &mut self.peers[peer].numbers }
    }

    fn handle_timer(&mut self, now: Instant, id: Id) -> Option<(Tag, NoAnswer)> {
        let open = &mut self.open[id.0];
        let (peer_id, flight) = (open.peer, open.flight?);
        if let Wait::Reserved { deadline, .. } = flight.wait {
            self.classes[open.class as usize].free_slots += 1;
            self.await_answer(id, deadline);
            // It may stay open for long, and the other numbers must not wait for it.
            self.numbers(peer_id, flight.has_shared_number).set_aside(flight.number);
            self.wake_after_release(peer_id, flight);
            return None;
        }
        let peer = &mut self.peers[peer_id];
        if open.may_send_at(now.max(peer.next_send_at)) {
            open.flight = Some(Flight { wait: Wait::ToSend, ..flight });
            peer.queue.push_front(id);
            self.mark_ready(peer_id);
            return None;
        }
        let hint = open.keyed.as_mut().and_then(|keyed| {
            keyed.session.channel().handle_silence(now);
            keyed.hint.take()
        });
        let failure = NoAnswer {
            address: peer.address,
            attempts: open.attempts(),
            has_left: open.has_left(),
            elapsed: now - flight.started,
            likely_cause: hint.or(peer.likely_cause.take().map(|cause| *cause)),
        };
        Some((self.close(now, id, HoldDown::Long), failure))
    }

    fn await_answer(&mut self, id: Id, deadline: Instant) {
        if let Some(flight) = &mut self.open[id.0].flight {
            flight.wait = Wait::Unreserved { deadline };
            self.timers.insert((deadline, Timer::Transaction(id)));
        }
    }

    /// Takes a transaction off the timers, or out of its peer's queue.
    fn stop_waiting(&mut self, id: Id) {
        let Transaction { peer, class, flight, .. } = self.open[id.0];
        match flight.map_or(Wait::ToSend, |flight| flight.wait) {
            Wait::Reserved { until, .. } => {
                self.classes[class as usize].free_slots += 1;
                self.timers.remove(&(until, Timer::Transaction(id)));
            }
            Wait::Unreserved { deadline } => {
                self.timers.remove(&(deadline, Timer::Transaction(id)));
            }
            Wait::ToSend => self.peers[peer].queue.retain(|&queued| queued != id),
        }
    }

    /// Ends a transaction. The number of a write is always held down for long.
    fn close(&mut self, now: Instant, id: Id, hold_down: HoldDown) -> Tag {
        self.stop_waiting(id);
        let Transaction { tag, peer, request, flight, keyed, .. } = self.open.remove(id.0);
        if let Some(keyed) = keyed {
            self.by_token.remove(&keyed.token);
        }
        match flight {
            Some(flight) => {
                let hold_down =
                    if request.command == Command::Write { HoldDown::Long } else { hold_down };
                self.numbers(peer, flight.has_shared_number).release(now, flight.number, hold_down);
                self.peers[peer].in_flight -= 1;
                self.by_number.remove(&(flight.number, id));
                self.wake_after_release(peer, flight);
            }
            None => self.mark_ready(peer),
        }
        self.peers.suspend_if_idle(now, peer);
        tag
    }

    /// Queues the peers that may have waited for the number of `flight`.
    fn wake_after_release(&mut self, peer: PeerId, flight: Flight) {
        while flight.has_shared_number
            && let Some(waiting) = self.awaiting_number.pop_first()
        {
            self.mark_ready(waiting);
        }
        self.mark_ready(peer);
    }
}
