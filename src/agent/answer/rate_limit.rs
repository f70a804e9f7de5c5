//! Caps what one sender can draw from the agent, so that forged requests make it a poor weapon.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::{DropReason, Requester};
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
    /// For requests in clear, and for those in a session. Apart, so that nobody can use up the
    /// allowance of a key's holder by forging its address. Empty until a sender needs limiting.
    buckets: [Vec<Bucket>; 2],
    hasher: RandomState,
}

/// A sender's bucket, and what an answer takes of it.
pub(super) struct Allowance {
    set: usize,
    bucket: usize,
    per_answer: Duration,
}

impl RateLimiter {
    /// Fails if `requester` has used up its allowance. `None` if it has no limit.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        requester: Requester,
        limit: RateLimit,
    ) -> Result<Option<Allowance>, DropReason> {
        let sender = requester.ip();
        // Anyone can send a replay. At most it gets a write's answer again, which is the shorter.
        if limit.0 == 0 || sender.is_loopback() || requester.is_replaying() {
            return Ok(None);
        }
        let hash = match sender {
            // A /64 is one site's link, whichever address in it is forged.
            IpAddr::V6(ip) if !ip.is_unicast_link_local() => {
                self.hasher.hash_one(ip.to_bits() >> 64)
            }
            _ => self.hasher.hash_one(sender),
        };
        let set = usize::from(requester.session().is_some());
        let bucket = usize::try_from(hash % u64::from(BUCKETS)).unwrap_or(0);
        self.buckets[set].resize(BUCKETS.into(), Bucket::default());
        if !self.buckets[set][bucket].has_room(now, BURST) {
            return Err(DropReason::RateLimited);
        }
        Ok(Some(Allowance { set, bucket, per_answer: Duration::from_secs(1) / limit.0 }))
    }

    pub(super) fn charge(&mut self, now: Instant, allowance: Allowance, answer_bytes: usize) {
        let Allowance { set, bucket, per_answer } = allowance;
        let units = u32::try_from(answer_bytes.div_ceil(ANSWER_BYTES)).unwrap_or(u32::MAX);
        self.buckets[set][bucket].take(now, per_answer * units.max(1));
    }
}
