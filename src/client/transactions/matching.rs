//! Which transaction, if any, a datagram completes.

use std::cmp::Ordering;
use std::net::SocketAddr;
use std::time::Instant;

use super::numbers::HoldDown;
use super::{Id, Transactions};
use crate::client::{Answer, DiscardReason, LikelyCause, Payload, Request};
use crate::secure::{self, Reply, ReplyKind};
use crate::wire::extension::{CatalogPage, KeyNeeded, LongRead, Query};
use crate::wire::{Body, Code, Command, Direction, Elements, Frame, Type};

/// Code, type and value.
const FIELDS_PER_READING: usize = 3;

impl<Tag> Transactions<Tag> {
    /// A discarded datagram costs no retry and moves no deadline. One that is taken, but is no
    /// answer, gives `None`. `scratch` holds what has been deciphered.
    pub(crate) fn handle_datagram<'a>(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        datagram: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<Option<Answer<'a, Tag>>, DiscardReason> {
        if secure::is_keyed(datagram) {
            return self.handle_keyed(now, datagram, scratch);
        }
        self.handle_clear(now, sender, datagram, scratch).inspect_err(|reason| {
            if let DiscardReason::Malformed(error) = *reason {
                self.note(sender, LikelyCause::Garbled(error));
            }
        })
    }

    fn handle_clear<'a>(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        datagram: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<Option<Answer<'a, Tag>>, DiscardReason> {
        let frame = answer_frame(datagram)?;
        let id = self.find(now, sender, &frame).ok_or(DiscardReason::Unexpected)?;
        let open = &self.open[id.0];
        if open.keyed.is_some() {
            return Err(DiscardReason::NotAuthentic);
        }
        let body = match KeyNeeded::parse(&frame) {
            Some(KeyNeeded(name)) => Err(name),
            None => {
                let payload = frame.clear_payload(open.settings.xtea_key.as_ref(), scratch)?;
                Ok(body_for(&open.request, frame.command, payload)?)
            }
        };
        let peer = &mut self.peers[open.peer];
        if peer.address != sender && !open.settings.accept_any_source {
            peer.likely_cause = Some(Box::new(LikelyCause::OtherSource(sender)));
            return Err(DiscardReason::OtherSource(peer.address));
        }
        match body {
            Ok(body) => self.complete(now, id, body),
            Err(name) => {
                peer.likely_cause = Some(Box::new(LikelyCause::KeyNeeded(name.into())));
                self.give_up(now, id);
                Ok(None)
            }
        }
    }

    /// The key shows whose answer it is, so its source does not matter.
    fn handle_keyed<'a>(
        &mut self,
        now: Instant,
        datagram: &[u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<Option<Answer<'a, Tag>>, DiscardReason> {
        let Reply { token, kind } = Reply::parse(datagram).ok_or(DiscardReason::NotAuthentic)?;
        let id = *self.by_token.get(&token).ok_or(DiscardReason::Unexpected)?;
        let ReplyKind::Answer(sealed) = kind else {
            return self.advance_handshake(now, id, &kind).map(|()| None);
        };
        let open = &self.open[id.0];
        let keyed = open.keyed.as_ref().ok_or(DiscardReason::Unexpected)?;
        let request = keyed.sealed.as_ref().ok_or(DiscardReason::Unexpected)?;
        let frame =
            answer_frame(request.open(&sealed, scratch).ok_or(DiscardReason::NotAuthentic)?)?;
        if open.flight.is_none_or(|flight| flight.number != frame.header.number) {
            return Err(DiscardReason::Unexpected);
        }
        let body = body_for(&open.request, frame.command, frame.payload)?;
        keyed.session.channel().handle_answer(now, request);
        self.complete(now, id, body)
    }

    fn complete<'a>(
        &mut self,
        now: Instant,
        id: Id,
        mut body: Payload<'a>,
    ) -> Result<Option<Answer<'a, Tag>>, DiscardReason> {
        let open = &self.open[id.0];
        let is_conclusive = open.has_left() && !open.may_have_been_applied_twice(now);
        let flight = open.flight.filter(|_| is_conclusive).ok_or(DiscardReason::Unexpected)?;
        let peer = &mut self.peers[open.peer];
        if open.request.is_bound
            && let Payload::Body(Body::WriteAnswer(codes)) = &mut body
        {
            let [Code::OK, own @ ..] = &codes[..] else {
                peer.likely_cause = Some(Box::new(LikelyCause::OtherDevice));
                self.give_up(now, id);
                return Ok(None);
            };
            *codes = Elements::new(own.iter().copied()).map_err(|_| DiscardReason::WrongShape)?;
        }
        peer.likely_cause = None;
        // A slow device's gap starts when it has finished answering.
        peer.next_send_at = now + peer.limits.gap;
        let attempts = open.attempts();
        let hold_down = if attempts == 1 { HoldDown::Short } else { HoldDown::Long };
        let tag = self.close(now, id, hold_down);
        Ok(Some(Answer { tag, body, attempts, elapsed: now - flight.started }))
    }

    /// Has a transaction fail with the next [poll](Self::poll_failure), if it has been sent.
    fn give_up(&mut self, now: Instant, id: Id) {
        if self.open[id.0].has_left() {
            self.stop_repeating(id);
            self.stop_waiting(id);
            self.await_answer(id, now);
            self.mark_ready(self.open[id.0].peer);
        }
    }

    /// The transaction that has the frame's number and is likeliest to be meant.
    fn find(&self, now: Instant, sender: SocketAddr, frame: &Frame<'_>) -> Option<Id> {
        let number = frame.header.number;
        let numbered =
            || self.by_number.range((number, Id(0))..=(number, Id(usize::MAX))).map(|&(_, id)| id);
        let peer_of = |id: Id| &self.peers[self.open[id.0].peer];
        if let Some(id) = numbered().find(|&id| peer_of(id).address == sender) {
            return Some(id);
        }
        // An address with numbers of its own is repeating one of those, and speaks for no other.
        if self.peers.may_own(now, sender, number) {
            return None;
        }
        numbered().max_by_key(|id| self.open[id.0].settings.accept_any_source)
    }
}

fn answer_frame(packet: &[u8]) -> Result<Frame<'_>, DiscardReason> {
    Some(Frame::parse(packet)?)
        .filter(|frame| frame.direction == Direction::Answer)
        .ok_or(DiscardReason::NotAnswer)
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
