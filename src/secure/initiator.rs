//! The client's end of a handshake, and of the session that comes of it.

use std::time::{Duration, Instant};

use super::crypto::{KeyBytes, Noise};
use super::datagram::{
    self, Challenge, Check, FirstMessage, Sealed, Sealer, SecondMessage, SessionId, Token,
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
        Some(Session { id, requests: Sealer::new(request_key), answer_key, started: now })
    }
}

pub(super) struct Session {
    pub(super) id: SessionId,
    requests: Sealer,
    answer_key: KeyBytes,
    started: Instant,
}

impl Session {
    pub(super) fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }

    pub(super) fn has_counters_left(&self) -> bool {
        self.requests.can_seal_request()
    }

    pub(super) fn seal(
        &mut self,
        now: Instant,
        token: Token,
        packet: &[u8],
    ) -> Option<SealedRequest> {
        let seconds = self.age(now).as_secs().try_into().ok()?;
        let datagram = self.requests.request(token, (self.id, seconds), packet)?;
        Some(SealedRequest { session: self.id, datagram, answer_key: self.answer_key.clone() })
    }
}

/// It can be sent again as it is, and opens its answer even after its session has been replaced.
pub(crate) struct SealedRequest {
    pub(super) session: SessionId,
    datagram: Vec<u8>,
    answer_key: KeyBytes,
}

impl SealedRequest {
    pub(crate) fn datagram(&self) -> &[u8] {
        &self.datagram
    }

    /// The packet in `answer`, if the agent sealed it for this request.
    pub(crate) fn open<'s>(
        &self,
        answer: &Sealed<'_>,
        scratch: &'s mut Vec<u8>,
    ) -> Option<&'s [u8]> {
        answer.open(&self.answer_key, scratch).filter(|_| answer.is_reply_to(&self.datagram))
    }
}
