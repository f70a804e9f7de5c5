//! Which of a session's latest counters have been seen.

#[derive(Default)]
pub(super) struct ReplayWindow {
    highest: u32,
    /// Bit `n` stands for `highest - n`.
    seen: u128,
}

impl ReplayWindow {
    /// One that is too old to tell is not.
    pub(super) fn is_new(&self, counter: u32) -> bool {
        counter > self.highest || self.bit_of(counter).is_some_and(|bit| self.seen & bit == 0)
    }

    pub(super) fn note(&mut self, counter: u32) {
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
