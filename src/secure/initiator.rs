//! The client's end of a handshake, and of the session that comes of it.

use std::time::{Duration, Instant};

use super::crypto::{KeyBytes, Noise};
use super::datagram::{
    self, Challenge, Check, FirstMessage, Sealed, SecondMessage, SessionId, Stamp, Token,
};

pub(super) struct Handshake {
    key: KeyBytes,
    ephemeral: KeyBytes,
    message: FirstMessage,
    challenge: Challenge,
}

impl Handshake {
    pub(super) fn begin(key: KeyBytes, ephemeral: KeyBytes) -> Option<Self> {
        let message = Noise::initiator(&key.derive("noise", &[]), &ephemeral)?.write(&[])?;
        Some(Self { key, ephemeral, message, challenge: Challenge::default() })
    }

    pub(super) fn write(&self, token: Token, out: &mut Vec<u8>) {
        datagram::write_initiation(token, self.challenge, &self.message, &self.key, out);
    }

    /// Says whether it is authentic.
    pub(super) fn take_challenge(&mut self, challenge: Challenge, check: &Check<'_>) -> bool {
        let is_authentic = check.holds(&self.key);
        if is_authentic {
            self.challenge = challenge;
        }
        is_authentic
    }

    /// Ends the handshake in `pending` if `message` is its response. It must not end twice, or two
    /// sessions would have the same keys and nonces.
    pub(super) fn finish(
        pending: &mut Option<Box<Self>>,
        now: Instant,
        message: &SecondMessage,
        check: &Check<'_>,
    ) -> Option<Session> {
        let Self { key, ephemeral, .. } = pending.as_deref().filter(|own| check.holds(&own.key))?;
        let mut noise = Noise::initiator(&key.derive("noise", &[]), ephemeral)?;
        let _: FirstMessage = noise.write(&[])?;
        let id = SessionId(noise.read(message)?);
        let (request_key, answer_key) = noise.split();
        *pending = None;
        Some(Session { id, request_key, answer_key, started: now, next_counter: 0 })
    }
}

pub(super) struct Session {
    pub(super) id: SessionId,
    request_key: KeyBytes,
    answer_key: KeyBytes,
    started: Instant,
    next_counter: u32,
}

impl Session {
    pub(super) fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }

    pub(super) fn has_counters_left(&self) -> bool {
        self.next_counter < u32::MAX
    }

    pub(super) fn next_seal(&mut self, now: Instant) -> Option<Seal> {
        let seconds = self.age(now).as_secs().try_into().ok()?;
        let stamp = Stamp { seconds, counter: self.next_counter };
        self.next_counter = stamp.counter.checked_add(1)?;
        let (request_key, answer_key) = (self.request_key.clone(), self.answer_key.clone());
        Some(Seal { session: self.id, stamp, request_key, answer_key })
    }
}

/// Seals one request and opens its answer, even after its session has been replaced.
pub(crate) struct Seal {
    pub(super) session: SessionId,
    stamp: Stamp,
    request_key: KeyBytes,
    answer_key: KeyBytes,
}

impl Seal {
    /// It has one nonce, so `token` and the packet must be the same at each call.
    pub(crate) fn write<T>(
        &self,
        token: Token,
        out: &mut Vec<u8>,
        write_packet: impl FnOnce(&mut Vec<u8>) -> T,
    ) -> T {
        let place = (self.session, self.stamp);
        datagram::write_request(token, place, &self.request_key, out, write_packet)
    }

    pub(crate) fn open<'s>(
        &self,
        answer: &Sealed<'_>,
        scratch: &'s mut Vec<u8>,
    ) -> Option<&'s [u8]> {
        answer.open(&self.answer_key, scratch)
    }
}
