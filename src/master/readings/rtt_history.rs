//! How a device's last polls went.

use std::time::Duration;

const KEPT: usize = 32;

/// In microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RoundTrip(u32);

impl RoundTrip {
    pub(crate) fn seconds(self) -> f64 {
        f64::from(self.0) / 1e6
    }
}

impl From<Duration> for RoundTrip {
    fn from(time: Duration) -> Self {
        Self(time.as_micros().try_into().unwrap_or(u32::MAX))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PollTiming {
    Timed(RoundTrip),
    /// Answered, but nothing says which attempt was.
    Repeated,
    Failed,
}

/// Oldest first. Each is a mark, or microseconds to three digits and their power of ten.
#[derive(Clone, Copy)]
pub(crate) struct RttHistory([u16; KEPT]);

const DIGITS: u16 = 1000;
const UNUSED: u16 = u16::MAX;
const FAILED: u16 = UNUSED - 1;
const REPEATED: u16 = UNUSED - 2;

impl Default for RttHistory {
    fn default() -> Self {
        Self([UNUSED; KEPT])
    }
}

impl RttHistory {
    pub(crate) fn push(&mut self, timing: PollTiming) {
        self.0.copy_within(1.., 0);
        self.0[KEPT - 1] = match timing {
            PollTiming::Timed(RoundTrip(micros)) => {
                let power = micros.max(1).ilog10().saturating_sub(DIGITS.ilog10() - 1);
                let packed = power * u32::from(DIGITS) + micros / 10_u32.pow(power);
                packed.try_into().unwrap_or(REPEATED)
            }
            PollTiming::Repeated => REPEATED,
            PollTiming::Failed => FAILED,
        };
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = PollTiming> {
        self.0.into_iter().filter_map(|packed| match packed {
            UNUSED => None,
            FAILED => Some(PollTiming::Failed),
            REPEATED => Some(PollTiming::Repeated),
            _ => {
                let [power, digits] = [packed / DIGITS, packed % DIGITS].map(u32::from);
                Some(PollTiming::Timed(RoundTrip(digits * 10_u32.pow(power))))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_trip_keeps_three_digits() {
        let timed = |micros| PollTiming::Timed(RoundTrip(micros));
        let mut history = RttHistory::default();
        [0, 999, 1000, 12_345, u32::MAX].into_iter().for_each(|micros| history.push(timed(micros)));
        assert!(history.iter().eq([0, 999, 1000, 12_300, 4_290_000_000].map(timed)));
    }
}
