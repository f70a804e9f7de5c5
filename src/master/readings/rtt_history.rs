//! How a device's last polls went.

use std::time::Duration;

const KEPT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PollTiming {
    Timed(Duration),
    /// Answered, but nothing says which attempt was.
    Repeated,
    Failed,
}

/// Oldest first, packed as microseconds and three marks.
#[derive(Clone, Copy)]
pub(crate) struct RttHistory([u32; KEPT]);

const UNUSED: u32 = u32::MAX;
const FAILED: u32 = UNUSED - 1;
const REPEATED: u32 = UNUSED - 2;

impl Default for RttHistory {
    fn default() -> Self {
        Self([UNUSED; KEPT])
    }
}

impl RttHistory {
    pub(crate) fn push(&mut self, timing: PollTiming) {
        self.0.copy_within(1.., 0);
        self.0[KEPT - 1] = match timing {
            PollTiming::Timed(time) => {
                u32::try_from(time.as_micros()).unwrap_or(UNUSED).min(REPEATED - 1)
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
            micros => Some(PollTiming::Timed(Duration::from_micros(micros.into()))),
        })
    }
}
