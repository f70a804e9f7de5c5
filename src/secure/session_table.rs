//! An agent's sessions: which requests each has seen, and which is evicted for a new one.

use std::time::{Duration, Instant};

use super::SESSION_LIFETIME;
use super::crypto::KeyBytes;
use super::datagram::{FirstMessage, Sealer, SecondMessage, SessionId};
use super::key::Role;

/// How many sessions of each [`Rank`] an agent keeps.
const CAPACITY: usize = 64;
/// Eviction is least recently used, but a session's age, up to this cap, is added to its last use.
/// That keeps a master's long-lived session from being evicted by short command-line ones.
const MOST_CREDIT: Duration = Duration::from_secs(10 * 60);

/// How much a session's client has proved. A session evicts only others of its own rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
    /// The handshake passed no challenge, so its initiation may have been a replay.
    Unproven,
    /// The client echoed a challenge, so its initiation was not an old replay.
    Challenged,
    /// The session has carried an authentic request.
    Confirmed(Role),
    /// The session has carried a write, which the client may retransmit if the answer is lost.
    HasWritten,
}

pub(super) struct AgentSession {
    pub(super) id: SessionId,
    pub(super) role: Role,
    pub(super) rank: Rank,
    /// The key that the handshake was made under. The session ends when that key is removed.
    pub(super) key: KeyBytes,
    pub(super) initiation: FirstMessage,
    pub(super) response: SecondMessage,
    pub(super) request_key: KeyBytes,
    pub(super) answers: Sealer,
    pub(super) window: ReplayWindow,
    pub(super) started: Instant,
    pub(super) used: Instant,
}

impl AgentSession {
    pub(super) fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }
}

#[derive(Default)]
pub(super) struct SessionTable(Vec<AgentSession>);

impl SessionTable {
    pub(super) fn get(&mut self, now: Instant, id: SessionId) -> Option<&mut AgentSession> {
        let found = self.0.iter_mut().find(|session| session.id == id);
        found.filter(|session| session.age(now) < SESSION_LIFETIME)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &AgentSession> {
        self.0.iter()
    }

    pub(super) fn insert(&mut self, now: Instant, session: AgentSession) {
        self.retain(|other| other.age(now) < SESSION_LIFETIME);
        self.make_room(session.rank);
        // Most agents have one session, and a simulator has many agents.
        self.0.reserve_exact(1);
        self.0.push(session);
    }

    /// Records a request, not a replay, in the session `id`. The first one confirms the session.
    pub(super) fn mark_used(&mut self, now: Instant, id: SessionId, counter: u32) {
        let Some(session) = self.get(now, id) else { return };
        let confirmed = Rank::Confirmed(session.role);
        session.used = now;
        session.window.note(counter);
        if let Rank::Unproven | Rank::Challenged = session.rank {
            self.promote(now, id, confirmed);
        }
    }

    pub(super) fn mark_written(&mut self, now: Instant, id: SessionId) {
        if self.get(now, id).is_some_and(|session| session.rank == Rank::Confirmed(Role::Write)) {
            self.promote(now, id, Rank::HasWritten);
        }
    }

    pub(super) fn retain(&mut self, keep: impl FnMut(&AgentSession) -> bool) {
        self.0.retain(keep);
    }

    fn promote(&mut self, now: Instant, id: SessionId, rank: Rank) {
        self.make_room(rank);
        self.get(now, id).into_iter().for_each(|session| session.rank = rank);
    }

    fn make_room(&mut self, rank: Rank) {
        let rivals = || self.0.iter().enumerate().filter(|(_, other)| other.rank == rank);
        let claim =
            |session: &AgentSession| session.used + session.age(session.used).min(MOST_CREDIT);
        if rivals().count() >= CAPACITY
            && let Some((weakest, _)) = rivals().min_by_key(|(_, session)| claim(session))
        {
            self.0.remove(weakest);
        }
    }
}

#[derive(Default)]
pub(super) struct ReplayWindow {
    highest: u32,
    /// Bit `n` stands for `highest - n`.
    seen: u128,
}

impl ReplayWindow {
    /// Whether `counter` has not been seen. One that is older than the window counts as seen.
    pub(super) fn is_new(&self, counter: u32) -> bool {
        counter > self.highest || self.bit_of(counter).is_some_and(|bit| self.seen & bit == 0)
    }

    fn note(&mut self, counter: u32) {
        if counter > self.highest {
            self.seen = self.seen.checked_shl(counter - self.highest).unwrap_or(0);
            self.highest = counter;
        }
        self.seen |= self.bit_of(counter).unwrap_or(0);
    }

    fn bit_of(&self, counter: u32) -> Option<u128> {
        1_u128.checked_shl(self.highest - counter)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_set_of_all_counters() {
        let (mut window, mut seen) = (ReplayWindow::default(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let highest = seen.last().copied().unwrap_or(0_u32);
            let leap = if random.u8(..) == 0 { 300 } else { 3 };
            let counter = random.u32(highest.saturating_sub(140)..highest + leap);
            assert_eq!(window.is_new(counter), counter + 128 > highest && seen.insert(counter));
            window.note(counter);
        }
    }
}
