//! Hands out transaction numbers in turn, and none while a late answer could still carry it.

use std::time::Instant;

use crate::wire::TransactionNumber;

/// Numbers are held down a quarter of the space at a time, which keeps the record small enough to hold for
/// every address.
const BLOCKS: usize = 4;
const BLOCK_LENGTH: u16 = 1 << 14;

pub(super) struct Numbers {
    next: u16,
    /// For each block, how many of its numbers are in use, and when the used ones are free again.
    in_use: [u16; BLOCKS],
    free_at: [Instant; BLOCKS],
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
        Self { next, in_use: [0; BLOCKS], free_at: [now; BLOCKS] }
    }

    pub(super) fn take(&mut self, now: Instant) -> Result<TransactionNumber, Exhausted> {
        let (number, block) = (self.next, block_of(self.next));
        if number.is_multiple_of(BLOCK_LENGTH) {
            if self.in_use[block] > 0 {
                return Err(Exhausted::UntilReleased);
            }
            if now < self.free_at[block] {
                return Err(Exhausted::Until(self.free_at[block]));
            }
        }
        self.in_use[block] += 1;
        self.next = number.wrapping_add(1);
        Ok(TransactionNumber(number))
    }

    pub(super) fn release(&mut self, number: TransactionNumber, free_at: Instant) {
        let block = block_of(number.0);
        self.in_use[block] -= 1;
        self.free_at[block] = self.free_at[block].max(free_at);
    }

    /// Whether forgetting this record would do no harm.
    pub(super) fn are_all_free(&self, now: Instant) -> bool {
        self.in_use == [0; BLOCKS] && self.free_at.iter().all(|&at| at <= now)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn numbers_wrap_but_wait_for_open_and_resting_ones() {
        let now = Instant::now();
        let mut numbers = Numbers::starting_at(49152, now);
        let first = numbers.take(now).unwrap();
        for expected in (49153..=u16::MAX).chain(0..49152) {
            assert_eq!(numbers.take(now), Ok(TransactionNumber(expected)));
            numbers.release(TransactionNumber(expected), now);
        }
        assert_eq!(numbers.take(now), Err(Exhausted::UntilReleased));

        let rested = now + Duration::from_secs(61);
        numbers.release(first, rested);
        assert_eq!(numbers.take(now), Err(Exhausted::Until(rested)));
        assert_eq!(numbers.take(rested), Ok(first));
    }
}
