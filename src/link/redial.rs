//! Exponential backoff for reconnecting. Logs only changes of state or of the failure's cause.

use std::time::{Duration, Instant};

use metrics::Gauge;

use super::session::Ended;
use crate::net::Address;
use crate::process::throttle::LogThrottle;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A connection that lasts this long resets the backoff. A shorter one may have ended because the
/// same fault recurred.
const STEADY: Duration = Duration::from_secs(30);

pub(super) struct Redial {
    /// Names the link in log messages, as in `ULEP to example.net:9385`.
    subject: String,
    is_up: Gauge,
    random: fastrand::Rng,
    pause: Duration,
    up_since: Option<Instant>,
    last_cause: String,
    log: LogThrottle,
}

impl Redial {
    pub(super) fn new(protocol: &str, peer: &Address, is_up: Gauge) -> Self {
        is_up.set(0);
        Self {
            subject: format!("{protocol} to {peer}"),
            is_up,
            random: fastrand::Rng::new(),
            pause: FIRST_PAUSE,
            up_since: None,
            last_cause: String::new(),
            log: LogThrottle::default(),
        }
    }

    /// Marks the link as up. Only the first call for each connection has an effect.
    pub(super) fn connected(&mut self, now: Instant) {
        if self.up_since.is_some() {
            return;
        }
        self.is_up.set(1);
        self.up_since = Some(now);
        self.last_cause.clear();
        if let Some(skipped) = self.log.admit(now) {
            tracing::info!("{} is up{skipped}", self.subject);
        }
    }

    /// Marks the link as down, and returns the delay before redialling. It has jitter, so that a
    /// fleet's devices do not all reconnect at once.
    pub(super) fn ended(&mut self, now: Instant, cause: &Ended) -> Duration {
        self.is_up.set(0);
        if self.up_since.take().is_some_and(|since| now >= since + STEADY) {
            self.pause = FIRST_PAUSE;
        }
        let cause = cause.to_string();
        if cause != self.last_cause
            && let Some(skipped) = self.log.admit(now)
        {
            tracing::warn!("{} is down, and will be dialled again: {cause}{skipped}", self.subject);
            self.last_cause = cause;
        }
        let pause = self.pause.mul_f64(0.5 + self.random.f64() / 2.0);
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_only_a_steady_connection_resets_them() {
        let peer = Address::parse("localhost:1", None).unwrap();
        let (mut redial, now) = (Redial::new("test", &peer, Gauge::noop()), Instant::now());
        for failures in 0..12 {
            let longest = (FIRST_PAUSE * (1 << failures)).min(LONGEST_PAUSE);
            assert!((longest / 2..=longest).contains(&redial.ended(now, &Ended::Closed)));
        }
        redial.connected(now);
        assert!(redial.ended(now + STEADY / 2, &Ended::Closed) >= LONGEST_PAUSE / 2);
        redial.connected(now);
        assert!(redial.ended(now + STEADY, &Ended::Closed) <= FIRST_PAUSE);
    }
}
