//! Transactions under a key: when one makes a handshake first, and what the replies to it do.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::id::Id;
use super::transaction::{Flight, Keyed, Message, Wait};
use super::{Timer, Transactions};
use crate::client::{DiscardReason, LikelyCause, Session};
use crate::secure::{Channel, ReplyKind, SessionState};

/// 2000 a second, which take a third of a core or so.
const KEY_EXCHANGE_SPACING: Duration = Duration::from_micros(500);
/// So long a row of them may be made at once.
const KEY_EXCHANGE_BURST: Duration = Duration::from_millis(5);
const BACKLOG: Duration = Duration::from_millis(100);
/// Bounds what forged hints can make of one transaction.
const MOST_STEPS: u8 = 12;
const RANDOMNESS_RETRIED_AFTER: Duration = Duration::from_secs(1);

impl<Tag> Transactions<Tag> {
    /// Whether a new handshake would have to wait long for its turn.
    pub(crate) fn has_handshake_backlog(&self, now: Instant) -> bool {
        !self.key_exchanges.has_room(now, BACKLOG)
    }

    pub(super) fn begin_keyed(&mut self, id: Id, session: Session) -> Box<Keyed> {
        let mut token = session.channel().next_token();
        while *self.by_token.entry(token).or_insert(id) != id {
            token = session.channel().next_token();
        }
        Box::new(Keyed {
            session,
            token,
            next: None,
            steps: 0,
            earlier_attempts: 0,
            turn: None,
            sealed: None,
            hint: None,
        })
    }

    /// Says what the transaction's next datagram is, and makes it ready. With `None`, a timer
    /// will mark its peer ready again.
    pub(super) fn prepare_message(&mut self, now: Instant, id: Id) -> Option<Message> {
        let has_backlog = self.has_handshake_backlog(now);
        let open = &mut self.open[id.0];
        let flight = open.flight?;
        let (is_write, is_first) = (open.is_write(), flight.attempts == 0);
        let Some(keyed) = open.keyed.as_deref_mut() else {
            return Some(Message::Request);
        };
        // A write is repeated as the same datagram, which no agent takes twice, and no later life
        // of an agent takes at all.
        if is_write && keyed.sealed.is_some() {
            return Some(Message::Request);
        }
        let mut channel = keyed.session.channel();
        let message = match (channel.state(now), keyed.next) {
            (SessionState::None, _) => Message::Initiation,
            (_, Some(next)) => next,
            // No renewal comes between a write and the read that checked its device.
            (_, None) if is_write && channel.is_fresh(now) => Message::Request,
            // In a session that turns out to have ended, it could only end as not confirmed.
            (_, None) if is_write => Message::Initiation,
            (SessionState::DueForRenewal, None) if is_first && !has_backlog => Message::Initiation,
            (SessionState::DueForRenewal | SessionState::Usable, None) => Message::Request,
        };
        if message == Message::Request {
            let (header, mut packet) = (open.settings.header(flight.number), Vec::new());
            let formatted = open.request.format(header, None, &mut packet).ok();
            keyed.sealed = formatted.and_then(|()| channel.seal(now, keyed.token, &packet));
            return Some(message);
        }

        let turn = keyed.turn.or_else(|| {
            (!channel.has_handshake()).then(|| {
                let free_at = self.key_exchanges.full_at().unwrap_or(now);
                self.key_exchanges.take(now, KEY_EXCHANGE_SPACING);
                *keyed.turn.insert(free_at)
            })
        });
        let wake = match turn.filter(|&turn| turn > now + KEY_EXCHANGE_BURST) {
            Some(turn) => turn,
            None if channel.ensure_handshake(now).is_ok() => return Some(message),
            None => now + RANDOMNESS_RETRIED_AFTER,
        };
        keyed.next = Some(message);
        self.timers.insert((wake, Timer::Peer(open.peer)));
        None
    }

    /// For any reply but an answer.
    pub(super) fn advance_handshake(
        &mut self,
        now: Instant,
        id: Id,
        reply: &ReplyKind<'_>,
    ) -> Result<(), DiscardReason> {
        let open = &mut self.open[id.0];
        let is_write = open.is_write();
        let (keyed, flight) =
            open.keyed.as_deref_mut().zip(open.flight).ok_or(DiscardReason::Unexpected)?;
        let mut channel = keyed.session.channel();
        let next = match (reply, flight.sent) {
            (ReplyKind::Response(message, check), sent) => {
                // Another transaction may have made the same handshake, and finished it.
                let is_awaited = channel.has_handshake();
                if is_awaited {
                    if !channel.take_response(now, message, check) {
                        return Err(DiscardReason::NotAuthentic);
                    }
                    if keyed.turn.take().is_none() {
                        self.key_exchanges.take(now, KEY_EXCHANGE_SPACING);
                    }
                }
                keyed.hint = None;
                // On a slow link, a read may have gone on in the old session with its last attempt.
                (sent == Message::Initiation || (is_awaited && !is_write))
                    .then_some(Message::Request)
            }
            (ReplyKind::Challenge(..), Message::Initiation) if !channel.has_handshake() => {
                Some(Message::Request)
            }
            (ReplyKind::Challenge(challenge, check), Message::Initiation) => {
                if !channel.take_challenge(*challenge, check) {
                    return Err(DiscardReason::NotAuthentic);
                }
                Some(Message::Initiation)
            }
            (&ReplyKind::WrongKey(claimed), Message::Initiation) => {
                let expected = Arc::clone(channel.name());
                keyed.hint = Some(LikelyCause::WrongKey { expected, claimed: claimed.into() });
                None
            }
            (ReplyKind::NoSession, Message::Request) => {
                keyed.hint = Some(LikelyCause::SessionLost);
                (!is_write).then(|| after_lost_session(&channel, keyed))
            }
            _ => return Err(DiscardReason::Unexpected),
        };
        drop(channel);
        next.into_iter().for_each(|next| self.take_step(id, next));
        Ok(())
    }

    /// Sends `next` at once. It takes a round trip of its own, so it gets attempts of its own, as
    /// long as forged hints cannot draw the transaction out for ever.
    fn take_step(&mut self, id: Id, next: Message) {
        let open = &mut self.open[id.0];
        let Some((keyed, mut flight)) = open.keyed.as_mut().zip(open.flight) else { return };
        keyed.next = Some(next);
        if keyed.steps == MOST_STEPS {
            return;
        }
        keyed.steps += 1;
        let (peer, is_queued) = (open.peer, matches!(flight.wait, Wait::ToSend));
        flight.attempts -= u16::from(!is_queued);
        if keyed.earlier_attempts <= open.settings.retries.into() {
            keyed.earlier_attempts += std::mem::take(&mut flight.attempts);
        }
        self.stop_waiting(id);
        self.open[id.0].flight = Some(Flight { wait: Wait::ToSend, ..flight });
        self.peers[peer].queue.push_front(id);
        self.mark_ready(peer);
    }
}

/// Another transaction may have had the same hint, and made a new session already.
fn after_lost_session(channel: &Channel, keyed: &Keyed) -> Message {
    match &keyed.sealed {
        Some(request) if !channel.has_made(request) => Message::Request,
        _ => Message::Initiation,
    }
}
