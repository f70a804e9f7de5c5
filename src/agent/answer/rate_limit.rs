//! Caps what one sender can draw from the agent, so that forged requests make it a poor weapon.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::process::throttle::Bucket;

/// Senders share these by a keyed hash: fixed memory, and no way to push another sender out.
const BUCKETS: u16 = 1024;
/// An answer counts once for each this many bytes, or part of them.
const ANSWER_BYTES: usize = 256;
const BURST: Duration = Duration::from_secs(1);

/// Answers a second to one sender; 0 sets no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RateLimit(pub(crate) u32);

impl RateLimit {
    pub(crate) const DEFAULT: Self = Self(1000);
}

#[derive(Default)]
pub(crate) struct RateLimiter {
    /// Empty until a sender needs limiting.
    buckets: Vec<Bucket>,
    hasher: RandomState,
}

/// A sender's allowance.
pub(crate) struct Allowance<'a> {
    bucket: &'a mut Bucket,
    per_answer: Duration,
}

impl RateLimiter {
    /// The allowance of `sender`, or `None` if it has no limit.
    pub(crate) fn allowance(&mut self, sender: IpAddr, limit: RateLimit) -> Option<Allowance<'_>> {
        if sender.is_loopback() {
            return None;
        }
        let per_answer = Duration::from_secs(1).checked_div(limit.0)?;
        let hash = match sender {
            // A /64 is one site's link, whichever address in it is forged.
            IpAddr::V6(ip) if !ip.is_unicast_link_local() => {
                self.hasher.hash_one(ip.to_bits() >> 64)
            }
            _ => self.hasher.hash_one(sender),
        };
        self.buckets.resize(BUCKETS.into(), Bucket::default());
        let bucket = self.buckets.get_mut(usize::try_from(hash % u64::from(BUCKETS)).ok()?)?;
        Some(Allowance { bucket, per_answer })
    }
}

impl Allowance<'_> {
    pub(crate) fn is_spent(&self, now: Instant) -> bool {
        !self.bucket.has_room(now, BURST)
    }

    pub(crate) fn charge(self, now: Instant, answer_length: usize) {
        let units = u32::try_from(answer_length.div_ceil(ANSWER_BYTES)).unwrap_or(u32::MAX);
        self.bucket.take(now, self.per_answer * units.max(1));
    }
}
