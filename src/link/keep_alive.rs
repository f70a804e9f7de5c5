//! When to probe a quiet peer, and when to give up on it.

use std::time::{Duration, Instant};

use super::session::Ended;

/// How long an answer may take. TCP over a satellite needs several seconds for a retransmit.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct KeepAlive {
    interval: Duration,
    probe_at: Instant,
    give_up_at: Option<Instant>,
}

impl KeepAlive {
    pub(super) fn new(now: Instant, interval: Duration) -> Self {
        Self { interval, probe_at: now + interval, give_up_at: None }
    }

    /// Starts the interval anew. Protocols differ on whether sending or receiving does.
    pub(super) fn restart(&mut self, now: Instant) {
        self.probe_at = now + self.interval;
    }

    pub(super) fn expect_answer(&mut self, now: Instant) {
        self.give_up_at.get_or_insert(now + ANSWER_TIMEOUT);
    }

    /// Any frame shows that the peer is there.
    pub(super) fn frame_received(&mut self) {
        self.give_up_at = None;
    }

    pub(super) fn longest_silence(&self) -> Duration {
        self.interval + ANSWER_TIMEOUT
    }

    pub(super) fn deadline(&self) -> Instant {
        self.give_up_at.map_or(self.probe_at, |give_up_at| give_up_at.min(self.probe_at))
    }

    /// Whether to send a probe now.
    pub(super) fn is_probe_due(&mut self, now: Instant) -> Result<bool, Ended> {
        if self.give_up_at.is_some_and(|give_up_at| give_up_at <= now) {
            return Err(Ended::Silent(ANSWER_TIMEOUT));
        }
        let is_due = self.probe_at <= now;
        if is_due {
            self.restart(now);
            self.expect_answer(now);
        }
        Ok(is_due)
    }
}
