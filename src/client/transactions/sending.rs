//! Which datagram leaves next, and what follows if the host does not take it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::id::{Id, PeerId};
use super::numbers::Exhausted;
use super::transaction::{Flight, Message, Transaction, Wait};
use super::{Timer, Transactions};
use crate::client::settings::JITTER;
use crate::client::{LikelyCause, Request, Session, Settings, TrafficClass};
use crate::secure::{SealedRequest, Token};
use crate::wire::{FormatError, TransactionNumber};

/// Answers slower than this no longer arrive in a burst, so they need no slot in the buffer.
pub(crate) const RESERVATION_TIME: Duration = Duration::from_millis(50);
/// How long a class sends nothing after its send buffer was full.
const PAUSE: Duration = Duration::from_millis(20);

/// A datagram to send now.
pub(crate) struct Transmit<'a> {
    pub(crate) id: Id,
    pub(crate) address: SocketAddr,
    pub(crate) class: TrafficClass,
    number: TransactionNumber,
    request: &'a Request,
    settings: &'a Settings,
    envelope: Envelope<'a>,
}

enum Envelope<'a> {
    None,
    /// It goes in place of the request.
    Initiation(Token, &'a Session),
    Sealed(&'a SealedRequest),
}

impl Transmit<'_> {
    /// The request as it would be without a key, unless a handshake goes in its place.
    #[cfg(test)]
    pub(crate) fn in_clear(&self) -> Option<Vec<u8>> {
        let mut packet = Vec::new();
        Transmit { envelope: Envelope::None, ..*self }.write(&mut packet).ok()?;
        (!matches!(self.envelope, Envelope::Initiation(..))).then_some(packet)
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) -> Result<(), FormatError> {
        match self.envelope {
            Envelope::None => {
                let header = self.settings.header(self.number);
                self.request.format(header, self.settings.xtea_key.as_ref(), out)?;
            }
            Envelope::Initiation(token, session) => session.channel().write_initiation(token, out),
            Envelope::Sealed(request) => out.extend_from_slice(request.datagram()),
        }
        Ok(())
    }
}

impl<Tag> Transactions<Tag> {
    pub(crate) fn poll_transmit(&mut self, now: Instant) -> Option<Transmit<'_>> {
        let id = [TrafficClass::Live, TrafficClass::Probe]
            .into_iter()
            .find_map(|class| self.launch_next(now, class))?;
        let Transaction { peer, request, settings, class, flight, keyed, .. } = &self.open[id.0];
        let (peer, &Flight { number, sent, .. }) = (&self.peers[*peer], flight.as_ref()?);
        let envelope = match (keyed, sent) {
            (None, _) => Envelope::None,
            (Some(keyed), Message::Initiation) => Envelope::Initiation(keyed.token, &keyed.session),
            (Some(keyed), Message::Request) => Envelope::Sealed(keyed.sealed.as_ref()?),
        };
        Some(Transmit {
            id,
            address: peer.address,
            class: *class,
            number,
            request,
            settings,
            envelope,
        })
    }

    /// Takes back a datagram that just found the send buffer full: it was no attempt, and is the
    /// first to go after a pause. Several are taken back last first.
    pub(crate) fn handle_full_buffer(&mut self, now: Instant, id: Id) {
        let open = &mut self.open[id.0];
        let Some(flight) = &mut open.flight else { return };
        let Wait::Reserved { until, .. } = flight.wait else { return };
        (flight.attempts, flight.wait) = (flight.attempts - 1, Wait::ToSend);
        flight.cancel_departure();
        self.timers.remove(&(until, Timer::Transaction(id)));

        let (peer, class) = (&mut self.peers[open.peer], &mut self.classes[open.class as usize]);
        peer.queue.push_front(id);
        peer.next_send_at = now;
        if !std::mem::replace(&mut peer.is_ready[open.class as usize], true) {
            class.ready.push_front(open.peer);
        }
        class.free_slots += 1;
        if !std::mem::replace(&mut class.is_paused, true) {
            self.timers.insert((now + PAUSE, Timer::Resume(open.class)));
        }
    }

    /// The host turned a datagram down with `errno`. That costs an attempt, as a loss would.
    pub(crate) fn handle_send_error(&mut self, id: Id, errno: i32) {
        let open = &mut self.open[id.0];
        if let Some(flight) = &mut open.flight {
            flight.cancel_departure();
        }
        self.peers[open.peer].likely_cause = Some(Box::new(LikelyCause::Unsendable(errno)));
    }

    /// Whether `class` waits for its send buffer to drain.
    pub(crate) fn is_paused(&self, class: TrafficClass) -> bool {
        self.classes[class as usize].is_paused
    }

    fn launch_next(&mut self, now: Instant, class: TrafficClass) -> Option<Id> {
        while self.classes[class as usize].free_slots > 0 && !self.is_paused(class) {
            let peer = self.classes[class as usize].ready.pop_front()?;
            self.peers[peer].is_ready[class as usize] = false;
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
        let peer = &self.peers[peer_id];
        let id = *peer.queue.front()?;
        let open = &self.open[id.0];
        if open.class != class || (open.flight.is_none() && peer.is_window_full()) {
            return None;
        }
        if !open.may_send_at(now) {
            self.give_up_next(now, peer_id);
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
        self.open[id.0].flight = Some(flight);
        let sent = self.prepare_message(now, id)?;
        self.begin_attempt(now, id, Flight { sent, ..flight });
        Some(id)
    }

    /// Lets the repeat at the head of the peer's queue time out unsent.
    fn give_up_next(&mut self, now: Instant, peer: PeerId) {
        if let Some(id) = self.peers[peer].queue.pop_front() {
            self.await_answer(id, now);
            self.mark_ready(peer);
        }
    }

    /// `None` if no number is free.
    fn assign_number(&mut self, now: Instant, id: Id) -> Option<Flight> {
        let peer = self.open[id.0].peer;
        let is_shared = self.peers[peer].limits.shares_numbers;
        match self.numbers(peer, is_shared).take(now) {
            Ok(number) => {
                self.peers[peer].in_flight += 1;
                self.by_number.insert((number, id));
                return Some(Flight::new(now, number, is_shared));
            }
            Err(Exhausted::Until(free_at)) => {
                self.timers.insert((free_at, Timer::Peer(peer)));
            }
            Err(Exhausted::UntilReleased) if is_shared => {
                self.awaiting_number.insert(peer);
            }
            Err(Exhausted::UntilReleased) => {}
        }
        None
    }

    fn begin_attempt(&mut self, now: Instant, id: Id, mut flight: Flight) {
        let open = &mut self.open[id.0];
        if flight.attempts == 0 {
            flight.started = now;
        }
        flight.attempts += 1;
        flight.departures += u16::from(flight.sent == Message::Request);
        flight.may_repeat &= open.is_repeatable();
        let timeout = open.timeout_after(flight.attempts);
        let deadline = now + timeout.mul_f64(1.0 + JITTER * self.random.f64());
        let until = deadline.min(now + RESERVATION_TIME);
        open.flight = Some(Flight { wait: Wait::Reserved { until, deadline }, ..flight });
        self.timers.insert((until, Timer::Transaction(id)));
        self.classes[open.class as usize].free_slots -= 1;

        let peer = &mut self.peers[open.peer];
        peer.queue.pop_front();
        peer.next_send_at = now + peer.limits.gap;
    }
}
