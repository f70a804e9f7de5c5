//! Caps what one sender can draw from the agent, so that forged requests make it a poor weapon.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::DropReason;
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

impl RateLimiter {
    /// Has `answer` append to `out`, unless `sender` has used up its allowance.
    pub(crate) fn within_limit<T>(
        &mut self,
        now: Instant,
        sender: IpAddr,
        limit: RateLimit,
        out: &mut Vec<u8>,
        answer: impl FnOnce(&mut Vec<u8>) -> Result<T, DropReason>,
    ) -> Result<T, DropReason> {
        let Some((bucket, per_answer)) = self.allowance(sender, limit) else { return answer(out) };
        if !bucket.has_room(now, BURST) {
            return Err(DropReason::RateLimited);
        }
        let start = out.len();
        let outcome = answer(out);
        if outcome.is_ok() || out.len() > start {
            let units = u32::try_from((out.len() - start).div_ceil(ANSWER_BYTES));
            bucket.take(now, per_answer * units.unwrap_or(u32::MAX).max(1));
        }
        outcome
    }

    /// The bucket of `sender` and what an answer takes of it, or `None` if it has no limit.
    fn allowance(&mut self, sender: IpAddr, limit: RateLimit) -> Option<(&mut Bucket, Duration)> {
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
        Some((bucket, per_answer))
    }
}
