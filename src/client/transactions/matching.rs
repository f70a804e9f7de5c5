//! Which transaction, if any, a datagram completes.

use std::cmp::Ordering;
use std::net::SocketAddr;
use std::time::Instant;

use super::numbers::HoldDown;
use super::{Id, Transactions};
use crate::client::{Answer, DiscardReason, LikelyCause, Payload, Request};
use crate::wire::extension::{CatalogPage, LongRead, Query};
use crate::wire::{Body, Command, Direction, Frame, Type};

/// Code, type and value.
const FIELDS_PER_READING: usize = 3;

impl<Tag> Transactions<Tag> {
    /// A discarded datagram costs no retry and moves no deadline. `scratch` holds a deciphered payload.
    pub(crate) fn handle_datagram<'a>(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        datagram: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<Answer<'a, Tag>, DiscardReason> {
        self.complete(now, sender, datagram, scratch).inspect_err(|reason| {
            if let DiscardReason::Malformed(error) = *reason {
                self.note(sender, LikelyCause::Garbled(error));
            }
        })
    }

    fn complete<'a>(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        datagram: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<Answer<'a, Tag>, DiscardReason> {
        let frame = Frame::parse(datagram)?;
        if frame.direction != Direction::Answer {
            return Err(DiscardReason::NotAnswer);
        }
        let id = self.find(now, sender, &frame).ok_or(DiscardReason::Unexpected)?;
        let open = &self.open[id.0];
        let payload = frame.clear_payload(open.settings.key.as_ref(), scratch)?;
        let body = body_for(&open.request, frame.command, payload)?;
        let peer = &mut self.peers[open.peer.0];
        if peer.address != sender && !open.settings.accept_any_source {
            peer.likely_cause = Some(Box::new(LikelyCause::OtherSource(sender)));
            return Err(DiscardReason::OtherSource(peer.address));
        }

        let is_conclusive = open.has_left() && !open.may_have_been_applied_twice(now);
        let flight = open.flight.filter(|_| is_conclusive).ok_or(DiscardReason::Unexpected)?;
        peer.likely_cause = None;
        // A slow device's gap starts when it has finished answering.
        peer.next_send_at = now + peer.limits.gap;
        let hold_down = if flight.attempts == 1 { HoldDown::Short } else { HoldDown::Long };
        let tag = self.close(now, id, hold_down);
        Ok(Answer { tag, body, attempts: flight.attempts, elapsed: now - flight.started })
    }

    /// The transaction that has the frame's number and is likeliest to be meant.
    fn find(&self, now: Instant, sender: SocketAddr, frame: &Frame<'_>) -> Option<Id> {
        let number = frame.header.number;
        let numbered =
            || self.by_number.range((number, Id(0))..=(number, Id(usize::MAX))).map(|&(_, id)| id);
        let peer_of = |id: Id| &self.peers[self.open[id.0].peer.0];
        if let Some(id) = numbered().find(|&id| peer_of(id).address == sender) {
            return Some(id);
        }
        // An address with numbers of its own is repeating one of those, and speaks for no other.
        // So may one that had them until a reload.
        if self.by_address.get(&sender).map(|peer| &self.peers[peer.0]).is_some_and(|peer| {
            !peer.limits.shares_numbers || peer.numbers.may_be_held(now, number)
        }) {
            return None;
        }
        numbered().max_by_key(|id| self.open[id.0].settings.accept_any_source)
    }
}

fn body_for<'a>(
    request: &Request,
    command: Command,
    payload: &'a [u8],
) -> Result<Payload<'a>, DiscardReason> {
    if let Some(query) = request.query() {
        return extension_answer(query, command, payload);
    }
    let reason = match Body::parse(Direction::Answer, command, payload) {
        Ok(body) if (command, body.len()) == (request.command, request.items) => {
            return Ok(Payload::Body(body));
        }
        Ok(_) => DiscardReason::WrongShape,
        Err(error) => error.into(),
    };
    let is_read = (command, request.command) == (Command::Read, Command::Read);
    match request.items {
        items if !is_read || !has_odd_reading(payload, items) => Err(reason),
        1 => Ok(Payload::Body(Body::parse_lone_reading(payload)?)),
        _ => Ok(Payload::Ambiguous),
    }
}

/// Whether a payload that does not parse as `items` readings can be that many all the same, with
/// colons in a value or text for a code. The answer to a longer request is not.
fn has_odd_reading(payload: &[u8], items: usize) -> bool {
    let fields = || payload.split(|&byte| byte == b':');
    let tags = || fields().skip(1).step_by(FIELDS_PER_READING);
    let count = fields().count();
    match count.cmp(&(FIELDS_PER_READING * items)) {
        Ordering::Less => false,
        Ordering::Equal => true,
        // A string can look like any number of readings.
        Ordering::Greater => {
            tags().take(items).any(|tag| tag == b"St")
                || count % FIELDS_PER_READING != 0
                || tags().any(|tag| tag != b"Nil" && Type::from_tag(tag).is_none())
        }
    }
}

/// An answer repeats where its request asked it to start.
fn extension_answer(
    query: Query,
    command: Command,
    payload: &[u8],
) -> Result<Payload<'_>, DiscardReason> {
    let answer = match query {
        _ if command != query.command() => None,
        Query::CatalogPage { offset } => Some(CatalogPage::parse(payload)?)
            .filter(|page| page.offset == offset)
            .map(Payload::CatalogPage),
        Query::LongRead { first, .. } => Some(LongRead::parse(payload)?)
            .filter(|read| read.first == first)
            .map(Payload::LongRead),
    };
    answer.ok_or(DiscardReason::WrongShape)
}
