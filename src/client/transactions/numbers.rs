//! Hands out transaction numbers in turn, and none while a late answer could still carry it.
//!
//! Numbers are held down a quarter of the space at a time, which keeps the record small enough to
//! have for every address. Under heavy use one slow request would then stop all the others, so
//! there its number is set aside, and skipped until it is free.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::wire::TransactionNumber;

const BLOCKS: usize = 4;
const BLOCK_LENGTH: u16 = 1 << 14;
/// Use is heavy from this many numbers in a minute or so.
const HEAVY_USE: u16 = 256;
/// Leaves a block's worth, so that skipping always ends.
const MOST_SET_ASIDE: usize = (BLOCKS - 1) * BLOCK_LENGTH as usize;

/// The most that one space of numbers carries: all blocks but one are passed in a short hold-down.
pub(crate) const REQUESTS_PER_SECOND: u64 =
    (BLOCKS as u64 - 1) * BLOCK_LENGTH as u64 / HoldDown::Short.duration().as_secs();

/// How long a number is not used again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HoldDown {
    /// After a read that was answered at its first attempt, only the network can make another answer.
    Short,
    /// More answers may be on their way, or an agent remembers the number.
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
    set_aside: Option<Box<SetAside>>,
}

/// What is left of [`Numbers`] while none is in use.
#[derive(Clone, Copy)]
pub(super) struct IdleNumbers {
    next: u16,
    taken_lately: u16,
    /// Of the block that the last number is in.
    free_at: Instant,
}

/// Numbers that their blocks do not count.
#[derive(Default)]
struct SetAside(BTreeMap<u16, Hold>);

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

impl IdleNumbers {
    pub(super) fn starting_at(next: u16, now: Instant) -> Self {
        Self { next, taken_lately: 0, free_at: now }
    }

    pub(super) fn resume(self, now: Instant) -> Numbers {
        let mut numbers =
            Numbers { taken_lately: self.taken_lately, ..Numbers::starting_at(self.next, now) };
        numbers.free_at[numbers.last_block()] = self.free_at;
        numbers
    }

    /// As [`Numbers::age`]. Says whether they are all free.
    pub(super) fn age(&mut self, now: Instant) -> bool {
        self.taken_lately /= 2;
        self.free_at <= now
    }
}

impl Numbers {
    pub(super) fn starting_at(next: u16, now: Instant) -> Self {
        Self { next, taken_lately: 0, in_use: [0; BLOCKS], free_at: [now; BLOCKS], set_aside: None }
    }

    /// `None` if that would lose something.
    pub(super) fn to_idle(&self, now: Instant) -> Option<IdleNumbers> {
        let Self { next, taken_lately, in_use, free_at, ref set_aside } = *self;
        let is_free = |block| block == self.last_block() || free_at[block] <= now;
        (in_use == [0; BLOCKS] && set_aside.is_none() && (0..BLOCKS).all(is_free))
            .then(|| IdleNumbers { next, taken_lately, free_at: free_at[self.last_block()] })
    }

    fn last_block(&self) -> usize {
        block_of(self.next.wrapping_sub(1))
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
            if let Some(set_aside) = &mut self.set_aside {
                if set_aside.0.get(&number).is_some_and(|hold| !hold.is_over(now)) {
                    continue;
                }
                set_aside.0.remove(&number);
            }
            self.in_use[block] += 1;
            self.taken_lately = self.taken_lately.saturating_add(1);
            return Ok(TransactionNumber(number));
        }
    }

    /// Under heavy use, keeps a number that is in use from holding up its block.
    pub(super) fn set_aside(&mut self, TransactionNumber(number): TransactionNumber) {
        if self.taken_lately < HEAVY_USE {
            return;
        }
        let SetAside(holds) = &mut **self.set_aside.get_or_insert_default();
        if holds.len() < MOST_SET_ASIDE && holds.insert(number, Hold::InUse).is_none() {
            self.in_use[block_of(number)] -= 1;
        }
    }

    pub(super) fn release(&mut self, now: Instant, number: TransactionNumber, hold_down: HoldDown) {
        if hold_down == HoldDown::Long {
            self.set_aside(number);
        }
        let (number, block, free_at) = (number.0, block_of(number.0), now + hold_down.duration());
        if let Some(set_aside) = &mut self.set_aside
            && set_aside.0.remove(&number).is_some()
        {
            // Only a block that was passed lately can take it back without holding up others.
            let is_recent = (1..=BLOCK_LENGTH).contains(&self.next.wrapping_sub(number));
            if hold_down == HoldDown::Long || !is_recent {
                set_aside.0.insert(number, Hold::Until(free_at));
                return;
            }
        } else {
            self.in_use[block] -= 1;
        }
        self.free_at[block] = self.free_at[block].max(free_at);
    }

    pub(super) fn forget_expired(&mut self, now: Instant) {
        self.set_aside.take_if(|set_aside| {
            set_aside.0.retain(|_, hold| !hold.is_over(now));
            set_aside.0.is_empty()
        });
    }

    /// To be called about once a minute.
    pub(super) fn age(&mut self, now: Instant) {
        self.taken_lately /= 2;
        self.forget_expired(now);
    }

    /// Whether `number` may be in use or held down. It errs towards yes.
    pub(super) fn may_be_held(
        &self,
        now: Instant,
        TransactionNumber(number): TransactionNumber,
    ) -> bool {
        let own_hold = self.set_aside.as_ref().and_then(|set_aside| set_aside.0.get(&number));
        self.in_use[block_of(number)] > 0
            || now < self.free_at[block_of(number)]
            || own_hold.is_some_and(|hold| !hold.is_over(now))
    }

    /// Whether forgetting this record would do no harm.
    pub(super) fn are_all_free(&self, now: Instant) -> bool {
        self.in_use == [0; BLOCKS]
            && self.free_at.iter().all(|&at| at <= now)
            && self.set_aside.is_none()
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
