//! How to talk to one device.

use std::num::NonZeroU16;
use std::time::Duration;

use crate::secure::Key;
use crate::wire::{Framing, Header, TransactionNumber, Version, XteaKey};

/// The most that jitter adds to a timeout.
pub(super) const JITTER: f64 = 0.1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) version: Version,
    pub(crate) framing: Framing,
    pub(crate) key: Option<Key>,
    pub(crate) xtea_key: Option<XteaKey>,
    /// Of the first attempt.
    pub(crate) timeout: Duration,
    /// Where the doubling stops.
    pub(crate) longest_timeout: Duration,
    pub(crate) retries: u8,
    pub(crate) in_flight: NonZeroU16,
    pub(crate) gap: Duration,
    pub(crate) accept_any_source: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            version: Version::default(),
            framing: Framing::default(),
            key: None,
            xtea_key: None,
            timeout: Duration::from_secs(1),
            longest_timeout: Duration::from_secs(8),
            retries: 2,
            in_flight: NonZeroU16::MIN,
            gap: Duration::ZERO,
            accept_any_source: false,
        }
    }
}

impl Settings {
    /// The longest that a request waits for its answer, with all its retries, jitter and gaps. A
    /// handshake is a request of its own in this.
    pub(crate) fn patience(&self) -> Duration {
        self.timeouts().map(|timeout| timeout.mul_f64(1.0 + JITTER) + self.gap).sum()
    }

    pub(super) const fn header(&self, number: TransactionNumber) -> Header {
        Header { version: self.version, framing: self.framing, number }
    }

    /// Of each attempt, before jitter.
    pub(super) fn timeouts(&self) -> impl Iterator<Item = Duration> {
        (1..=u16::from(self.retries) + 1).map(|attempts| self.timeout_after(attempts))
    }

    /// How long to wait after `attempts` datagrams, before jitter.
    pub(super) fn timeout_after(&self, attempts: u16) -> Duration {
        let doubled = self.timeout.saturating_mul(2_u32.saturating_pow(u32::from(attempts) - 1));
        doubled.min(self.longest_timeout).max(self.timeout)
    }
}
