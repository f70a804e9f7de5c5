//! Which transaction, if any, a datagram completes.

use std::net::SocketAddr;
use std::time::Instant;

use super::{Id, LONG_HOLD_DOWN, SHORT_HOLD_DOWN, Transactions};
use crate::client::{Answer, DiscardReason, LikelyCause};
use crate::wire::{Direction, Frame};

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
        let id = self.find(sender, &frame).ok_or(DiscardReason::Unexpected)?;
        let open = &self.open[id.0];
        let body = frame.body(open.settings.key.as_ref(), scratch)?;
        if (frame.command, body.len()) != (open.request.command, open.request.items) {
            return Err(DiscardReason::WrongShape);
        }
        let peer = &mut self.peers[open.peer.0];
        if peer.address != sender && !open.settings.accept_any_source {
            peer.likely_cause = Some(Box::new(LikelyCause::OtherSource(sender)));
            return Err(DiscardReason::OtherSource(peer.address));
        }

        let flight = open.flight.ok_or(DiscardReason::Unexpected)?;
        peer.likely_cause = None;
        // A slow device's gap starts when it has finished answering.
        peer.next_send_at = now + peer.limits.gap;
        let tag = self.close(
            now,
            id,
            if flight.attempts == 1 { SHORT_HOLD_DOWN } else { LONG_HOLD_DOWN },
        );
        Ok(Answer { tag, body, attempts: flight.attempts, elapsed: now - flight.started })
    }

    /// The transaction that has the frame's number and is likeliest to be meant.
    fn find(&self, sender: SocketAddr, frame: &Frame<'_>) -> Option<Id> {
        let number = frame.header.number;
        let numbered =
            || self.by_number.range((number, Id(0))..=(number, Id(usize::MAX))).map(|&(_, id)| id);
        let peer_of = |id: Id| &self.peers[self.open[id.0].peer.0];
        if let Some(id) = numbered().find(|&id| peer_of(id).address == sender) {
            return Some(id);
        }
        // An address with numbers of its own is repeating one of those, and speaks for no other.
        if self
            .by_address
            .get(&sender)
            .is_some_and(|peer| !self.peers[peer.0].limits.shares_numbers)
        {
            return None;
        }
        numbered().max_by_key(|id| self.open[id.0].settings.accept_any_source)
    }
}
