//! The live figures at indices 10 to 14.

use std::time::Instant;

use crate::wire::Value;

/// Goes from `i32::MAX` back to 0.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Count(pub(crate) i32);

impl Count {
    pub(crate) fn increment(&mut self) {
        self.0 = self.0.checked_add(1).unwrap_or(0);
    }

    pub(crate) fn value(self) -> Value<'static> {
        Value::Integer(self.0)
    }
}

pub(crate) struct Counters {
    pub(crate) sent: Count,
    pub(crate) received: Count,
    pub(crate) failed: Count,
    pub(crate) retried: Count,
    epoch: Instant,
    /// The latest second since `epoch` with an answer. Rolling over on use needs no timer.
    second: u64,
    in_that_second: u16,
    in_the_second_before: u16,
}

impl Counters {
    pub(crate) fn new(epoch: Instant) -> Self {
        let zero = Count::default();
        let (sent, received, failed, retried) = (zero, zero, zero, zero);
        Self {
            sent,
            received,
            failed,
            retried,
            epoch,
            second: 0,
            in_that_second: 0,
            in_the_second_before: 0,
        }
    }

    pub(crate) fn count_answer(&mut self, now: Instant) {
        self.sent.increment();
        let second = self.second_at(now);
        if second != self.second {
            self.in_the_second_before = self.answers_in_last_second(now);
            (self.second, self.in_that_second) = (second, 0);
        }
        self.in_that_second = self.in_that_second.saturating_add(1);
    }

    pub(crate) fn answers_in_last_second(&self, now: Instant) -> u16 {
        match self.second_at(now).saturating_sub(self.second) {
            0 => self.in_the_second_before,
            1 => self.in_that_second,
            _ => 0,
        }
    }

    fn second_at(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.epoch).as_secs()
    }
}
