//! Allocates transaction numbers in sequence, never reusing one that a late answer could carry.
//!
//! A released number is "held down" (not reused) for a time. That is tracked per block, a quarter
//! of the number space, so the state is small enough to keep per address. Under heavy use one slow
//! request would then stall all others, so its number is "set aside": tracked alone, and skipped
//! until it is free.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::wire::TransactionNumber;

const BLOCKS: usize = 4;
const BLOCK_LENGTH: u16 = 1 << 14;
/// Once about this many numbers are taken a minute, those of slow requests are set aside.
const HEAVY_USE: u16 = 256;
/// Keeps a block's worth of numbers out of `set_aside`, so that a free one is always found.
const MOST_SET_ASIDE: usize = (BLOCKS - 1) * BLOCK_LENGTH as usize;

/// The highest rate to one address: three of the four blocks of numbers in each short hold-down.
pub(crate) const REQUESTS_PER_SECOND: u64 =
    (BLOCKS as u64 - 1) * BLOCK_LENGTH as u64 / HoldDown::Short.duration().as_secs();

/// How long a released transaction number must wait before it is reused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HoldDown {
    /// For a read answered at its first attempt: only a network duplicate can still arrive.
    Short,
    /// For when answers to retries may still arrive, or the agent remembers the number of a write.
    Long,
}

impl HoldDown {
    pub(super) const fn duration(self) -> Duration {
        match self {
            Self::Short => Duration::from_secs(5),
            Self::Long => Duration::from_secs(61),
        }
    }
}

pub(super) struct Numbers {
    next: u16,
    taken_lately: u16,
    /// For each block, how many of its numbers are in use, and when the used ones are free again.
    in_use: [u16; BLOCKS],
    free_at: [Instant; BLOCKS],
    /// Numbers tracked individually. They are not counted in `in_use` or `free_at`.
    set_aside: BTreeMap<u16, Hold>,
}

#[derive(Clone, Copy)]
enum Hold {
    InUse,
    Until(Instant),
}

impl Hold {
    fn is_over(self, now: Instant) -> bool {
        matches!(self, Self::Until(free_at) if free_at <= now)
    }
}

/// No number is free.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Exhausted {
    Until(Instant),
    UntilReleased,
}

fn block_of(number: u16) -> usize {
    (number / BLOCK_LENGTH).into()
}

impl Numbers {
    pub(super) fn starting_at(next: u16, now: Instant) -> Self {
        let set_aside = BTreeMap::new();
        Self { next, taken_lately: 0, in_use: [0; BLOCKS], free_at: [now; BLOCKS], set_aside }
    }

    pub(super) fn for_heavy_use(self) -> Self {
        Self { taken_lately: HEAVY_USE, ..self }
    }

    pub(super) fn take(&mut self, now: Instant) -> Result<TransactionNumber, Exhausted> {
        loop {
            let (number, block) = (self.next, block_of(self.next));
            if number.is_multiple_of(BLOCK_LENGTH) {
                if self.in_use[block] > 0 {
                    return Err(Exhausted::UntilReleased);
                }
                if now < self.free_at[block] {
                    return Err(Exhausted::Until(self.free_at[block]));
                }
            }
            self.next = number.wrapping_add(1);
            if self.is_set_aside(now, number) {
                continue;
            }
            self.set_aside.remove(&number);
            self.in_use[block] += 1;
            self.taken_lately = self.taken_lately.saturating_add(1);
            return Ok(TransactionNumber(number));
        }
    }

    /// Under heavy use, tracks an in-use number individually, so that its block can be reused.
    pub(super) fn set_aside(&mut self, TransactionNumber(number): TransactionNumber) {
        let is_allowed = self.taken_lately >= HEAVY_USE && self.set_aside.len() < MOST_SET_ASIDE;
        if is_allowed && self.set_aside.insert(number, Hold::InUse).is_none() {
            self.in_use[block_of(number)] -= 1;
        }
    }

    pub(super) fn release(&mut self, now: Instant, number: TransactionNumber, hold_down: HoldDown) {
        if hold_down == HoldDown::Long {
            self.set_aside(number);
        }
        let (number, block, free_at) = (number.0, block_of(number.0), now + hold_down.duration());
        if self.set_aside.remove(&number).is_some() {
            // Holding down the whole block delays nothing only if the block was used recently.
            let is_recent = (1..=BLOCK_LENGTH).contains(&self.next.wrapping_sub(number));
            if hold_down == HoldDown::Long || !is_recent {
                self.set_aside.insert(number, Hold::Until(free_at));
                return;
            }
        } else {
            self.in_use[block] -= 1;
        }
        self.free_at[block] = self.free_at[block].max(free_at);
    }

    pub(super) fn forget_expired(&mut self, now: Instant) {
        self.set_aside.retain(|_, hold| !hold.is_over(now));
    }

    /// Lets the measure of heavy use decay. Call it about once a minute.
    pub(super) fn age(&mut self, now: Instant) {
        self.taken_lately /= 2;
        self.forget_expired(now);
    }

    /// Whether `number` may be in use or held down. May give false positives, as it goes by block.
    pub(super) fn may_be_held(&self, now: Instant, number: TransactionNumber) -> bool {
        let block = block_of(number.0);
        self.in_use[block] > 0 || now < self.free_at[block] || self.is_set_aside(now, number.0)
    }

    fn is_set_aside(&self, now: Instant, number: u16) -> bool {
        self.set_aside.get(&number).is_some_and(|hold| !hold.is_over(now))
    }

    /// Whether no number is in use, held down or set aside, so that this state can be dropped.
    pub(super) fn are_all_free(&self, now: Instant) -> bool {
        self.in_use == [0; BLOCKS]
            && self.free_at.iter().all(|&at| at <= now)
            && self.set_aside.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, HashMap};

    use super::*;

    #[test]
    fn numbers_wrap_but_wait_for_open_and_held_ones() {
        let now = Instant::now();
        let mut numbers = Numbers::starting_at(49152, now);
        let first = numbers.take(now).unwrap();
        for expected in (49153..=u16::MAX).chain(0..49152) {
            assert_eq!(numbers.take(now), Ok(TransactionNumber(expected)));
            numbers.release(now, TransactionNumber(expected), HoldDown::Short);
        }
        assert_eq!(numbers.take(now), Err(Exhausted::UntilReleased));

        numbers.release(now, first, HoldDown::Short);
        let free_at = now + HoldDown::Short.duration();
        assert_eq!(numbers.take(now), Err(Exhausted::Until(free_at)));
        assert_eq!(numbers.take(free_at), Ok(first));
    }

    #[test]
    fn slow_and_failed_requests_hold_their_own_numbers_and_no_others() {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(3));
        let mut numbers = Numbers::starting_at(7, start).for_heavy_use();
        let (mut free_at, mut ends) = (HashMap::new(), BTreeSet::new());
        for now in (0..300_000).map(|step| start + Duration::from_micros(500) * step) {
            while let Some(&(end, number, has_failed)) = ends.first()
                && end <= now
            {
                ends.pop_first();
                let hold_down = if has_failed { HoldDown::Long } else { HoldDown::Short };
                numbers.release(now, number, hold_down);
                free_at.insert(number, Some(now + hold_down.duration()));
            }
            let number = numbers.take(now).unwrap();
            let earlier = free_at.insert(number, None);
            assert!(earlier.is_none_or(|free_at| free_at.is_some_and(|at| at <= now)));
            if random.u8(..100) == 0 {
                numbers.set_aside(number);
                ends.insert((now + Duration::from_secs(random.u64(..40)), number, random.bool()));
            } else {
                ends.insert((now, number, false));
            }
        }
    }
}
