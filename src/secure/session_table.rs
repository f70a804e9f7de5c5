//! An agent's sessions, and which of them gives way to a new one.

use std::time::{Duration, Instant};

use super::SESSION_LIFETIME;
use super::crypto::KeyBytes;
use super::datagram::{FirstMessage, Sealer, SecondMessage, SessionId};
use super::key::Role;
use super::window::ReplayWindow;

/// For each [`Standing`].
pub(super) const CAPACITY: usize = 64;
/// A session that has been in use for long is a master's, and outlasts those of tools by this much.
const MOST_CREDIT: Duration = Duration::from_secs(10 * 60);

/// A session takes the place only of one with the same standing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// Its initiation may have been a replay.
    Unproven,
    /// Its initiation met the challenge.
    Challenged,
    /// A request has come in it.
    Confirmed(Role),
    /// A write has come in it, whose answer may be asked for again.
    HasWritten,
}

pub(super) struct Session {
    pub(super) id: SessionId,
    pub(super) role: Role,
    pub(super) standing: Standing,
    /// That of the handshake. The session ends with it.
    pub(super) key: KeyBytes,
    pub(super) initiation: FirstMessage,
    pub(super) response: SecondMessage,
    pub(super) request_key: KeyBytes,
    pub(super) answers: Sealer,
    pub(super) window: ReplayWindow,
    pub(super) started: Instant,
    pub(super) used: Instant,
}

impl Session {
    pub(super) fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }
}

#[derive(Default)]
pub(super) struct SessionTable(Vec<Session>);

impl SessionTable {
    pub(super) fn get(&mut self, now: Instant, id: SessionId) -> Option<&mut Session> {
        let found = self.0.iter_mut().find(|session| session.id == id);
        found.filter(|session| session.age(now) < SESSION_LIFETIME)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Session> {
        self.0.iter()
    }

    pub(super) fn insert(&mut self, now: Instant, session: Session) {
        self.retain(|other| other.age(now) < SESSION_LIFETIME);
        self.make_room(session.standing);
        // Most agents have one session, and a simulator has many agents.
        self.0.reserve_exact(1);
        self.0.push(session);
    }

    /// A request has come in the session `id`, and is no replay.
    pub(super) fn mark_used(&mut self, now: Instant, id: SessionId, counter: u32) {
        let Some(session) = self.get(now, id) else { return };
        let confirmed = Standing::Confirmed(session.role);
        session.used = now;
        session.window.note(counter);
        if let Standing::Unproven | Standing::Challenged = session.standing {
            self.promote(now, id, confirmed);
        }
    }

    pub(super) fn mark_written(&mut self, now: Instant, id: SessionId) {
        if self
            .get(now, id)
            .is_some_and(|session| session.standing == Standing::Confirmed(Role::Write))
        {
            self.promote(now, id, Standing::HasWritten);
        }
    }

    pub(super) fn retain(&mut self, keep: impl FnMut(&Session) -> bool) {
        self.0.retain(keep);
    }

    fn promote(&mut self, now: Instant, id: SessionId, standing: Standing) {
        self.make_room(standing);
        self.get(now, id).into_iter().for_each(|session| session.standing = standing);
    }

    fn make_room(&mut self, standing: Standing) {
        let rivals = || self.0.iter().enumerate().filter(|(_, other)| other.standing == standing);
        let claim = |session: &Session| session.used + session.age(session.used).min(MOST_CREDIT);
        if rivals().count() >= CAPACITY
            && let Some((weakest, _)) = rivals().min_by_key(|(_, session)| claim(session))
        {
            self.0.remove(weakest);
        }
    }
}
