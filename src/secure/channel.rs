//! A client's sessions with one device, each replacing the last.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::SESSION_LIFETIME;
use super::crypto::{KeyBytes, random};
use super::datagram::{Challenge, Check, SecondMessage, Token};
use super::initiator::{Handshake, SealedRequest, Session};
use super::key::Key;

/// The agent's clock may run faster, and a request must still find its session when it is repeated.
const USED_FOR: Duration = SESSION_LIFETIME.saturating_sub(Duration::from_secs(5 * 60));
/// Renewals are spread from here to half again as much, so that a fleet's do not stay in step.
const EARLIEST_RENEWAL: Duration = Duration::from_secs(60 * 60);
const NEXT_RENEWAL_AFTER: Duration = Duration::from_secs(30);
/// For this long after a sign of life, an agent is taken to have the session still.
const FRESH_FOR: Duration = Duration::from_secs(2);

pub(crate) struct Channel {
    key: Key,
    name: Arc<str>,
    session: Option<Session>,
    /// A device that stays silent gets the same initiation again, which costs nothing to make.
    handshake: Option<Box<Handshake>>,
    last_token: Token,
    renew_at: Instant,
    /// Until when the agent is taken to have the session still.
    fresh_until: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SessionState {
    None,
    /// It can be used until it has been replaced.
    DueForRenewal,
    Usable,
}

impl Channel {
    pub(crate) fn new(now: Instant, key: Key, name: Arc<str>) -> Self {
        // Where tokens start is no secret. It only keeps those of a fleet's channels apart.
        let last_token = Token(random().map_or(0, u32::from_be_bytes));
        Self {
            key,
            name,
            session: None,
            handshake: None,
            last_token,
            renew_at: now,
            fresh_until: now,
        }
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Tokens count up, and a session ends long before they could come round again.
    pub(crate) const fn next_token(&mut self) -> Token {
        self.last_token.0 = self.last_token.0.wrapping_add(1);
        self.last_token
    }

    pub(crate) fn state(&self, now: Instant) -> SessionState {
        let is_usable = |own: &Session| own.age(now) < USED_FOR && own.has_counters_left();
        if !self.session.as_ref().is_some_and(is_usable) {
            SessionState::None
        } else if now >= self.renew_at {
            SessionState::DueForRenewal
        } else {
            SessionState::Usable
        }
    }

    /// Whether the agent has just shown that it has the session. If not, it may have restarted.
    pub(crate) fn is_fresh(&self, now: Instant) -> bool {
        now < self.fresh_until
    }

    pub(crate) fn has_handshake(&self) -> bool {
        self.handshake.is_some()
    }

    /// Begins a handshake, unless one is under way. The session goes on meanwhile.
    pub(crate) fn ensure_handshake(&mut self, now: Instant) -> io::Result<()> {
        if self.handshake.is_none() {
            let (key, ephemeral) = (self.key.for_handshake(&self.name), KeyBytes::new(random()?)?);
            self.handshake = Handshake::begin(key, ephemeral).map(Box::new);
        }
        self.renew_at = self.renew_at.max(now + NEXT_RENEWAL_AFTER);
        if self.state(now) == SessionState::None {
            self.session = None;
        }
        Ok(())
    }

    pub(crate) fn write_initiation(&self, token: Token, out: &mut Vec<u8>) {
        self.handshake.iter().for_each(|handshake| handshake.write(token, out));
    }

    /// Says whether it is authentic.
    pub(crate) fn take_challenge(&mut self, challenge: Challenge, check: &Check<'_>) -> bool {
        self.handshake.as_mut().is_some_and(|handshake| handshake.take_challenge(challenge, check))
    }

    /// Says whether that made a new session.
    pub(crate) fn take_response(
        &mut self,
        now: Instant,
        message: &SecondMessage,
        check: &Check<'_>,
    ) -> bool {
        let Some(session) = Handshake::finish(&mut self.handshake, now, message, check) else {
            return false;
        };
        // The id is random.
        let spread = EARLIEST_RENEWAL / 2 / 256 * session.id.0[0].into();
        (self.renew_at, self.fresh_until) = (now + EARLIEST_RENEWAL + spread, now + FRESH_FOR);
        self.session = Some(session);
        true
    }

    /// `token` is the [one](Self::next_token) that was taken for this packet.
    pub(crate) fn seal(
        &mut self,
        now: Instant,
        token: Token,
        packet: &[u8],
    ) -> Option<SealedRequest> {
        self.session.as_mut()?.seal(now, token, packet)
    }

    /// Whether `request` is from the present session.
    pub(crate) fn has_made(&self, request: &SealedRequest) -> bool {
        self.session.as_ref().is_some_and(|session| session.id == request.session)
    }

    pub(crate) fn handle_answer(&mut self, now: Instant, request: &SealedRequest) {
        if self.has_made(request) {
            self.fresh_until = now + FRESH_FOR;
        }
    }

    /// The agent may have lost the session, and its word of that may be lost too.
    pub(crate) fn handle_silence(&mut self, now: Instant) {
        (self.renew_at, self.fresh_until) = (self.renew_at.min(now), now);
    }
}
