//! What is known about one device.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::slot::{EntryError, Values};
use crate::list::{Entry, Position};
use crate::master::catalog::{Basis, Layout, Layouts};
use crate::master::fleet::Device;
use crate::wire::Index;

#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub(crate) health: Health,
    pub(crate) layout: Arc<Layout>,
    /// Laid out like the layout's list, and empty unless it is up.
    pub(crate) values: Values,
    /// When it turns [overdue](Health::Overdue), unless the device is heard from again.
    pub(crate) fresh_until: Option<Instant>,
    pub(crate) identity: Identity,
    pub(crate) statistics: Statistics,
    pub(crate) counts: Counts,
    pub(crate) round_trip: Option<RoundTrip>,
    pub(crate) last_success: Option<Timestamp>,
}

impl Status {
    /// Of a device that has not been heard from.
    pub(crate) fn new(device: &Device, layouts: &Layouts) -> Self {
        let mut identity = Identity::default();
        let health = match device.address() {
            Some(address) => {
                identity.set(IdentityPart::Address, &address.to_string());
                Health::Unknown
            }
            None => Health::Down(DownCause::NotConnected, Arc::new("it has not dialled in".into())),
        };
        Self {
            health,
            layout: layouts.get(device, Basis::List),
            values: Values::default(),
            fresh_until: None,
            identity,
            statistics: Statistics::default(),
            counts: Counts::default(),
            round_trip: None,
            last_success: None,
        }
    }

    /// Drops all that only a live device has.
    pub(super) fn clear(&mut self) {
        (self.values, self.fresh_until, self.statistics, self.round_trip) = Default::default();
    }

    /// Why the entry at `position` has no value, unless it needs none.
    pub(crate) fn error_at(&self, position: Position) -> Option<EntryError> {
        self.values.get(position)?.err().filter(|&error| !self.is_excused(position, error))
    }

    pub(crate) fn errors(&self) -> impl Iterator<Item = (&Entry, EntryError)> {
        let errors = self.values.errors().filter(|&(at, error)| !self.is_excused(at, error));
        errors.map(|(position, error)| (self.layout.list.at(position), error))
    }

    /// An optional entry need not have a value.
    pub(super) fn is_excused(&self, position: Position, error: EntryError) -> bool {
        error.is_absence() && self.layout.list.at(position).is_optional
    }

    /// How the fleet's list disagrees with the device, while that is up.
    pub(crate) fn disagreement(&self) -> Option<String> {
        self.layout.disagreement(self.identity.identifier()).filter(|_| self.health == Health::Up)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    /// Its first poll has not ended.
    Unknown,
    Up,
    /// It was up, but the master should have had news of it long ago.
    Overdue,
    /// With the details, for people, behind a thin pointer.
    Down(DownCause, Arc<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DownCause {
    NoAnswer,
    NameNotResolved,
    KeyNeeded,
    WrongKey,
    /// Of a device that dials in.
    NotConnected,
}

impl Health {
    /// The `reason` label of `marathontp_down_reason`.
    pub(crate) const fn cause(&self) -> Option<&'static str> {
        Some(match self {
            Self::Unknown | Self::Up => return None,
            Self::Overdue => "overdue",
            Self::Down(DownCause::NoAnswer, _) => "no_answer",
            Self::Down(DownCause::NameNotResolved, _) => "name_not_resolved",
            Self::Down(DownCause::KeyNeeded, _) => "key_needed",
            Self::Down(DownCause::WrongKey, _) => "wrong_key",
            Self::Down(DownCause::NotConnected, _) => "not_connected",
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) polls: u64,
    pub(crate) failures: u64,
    pub(crate) retransmits: u64,
    pub(crate) requests: u64,
}

impl Counts {
    /// The share of datagrams that got no answer in time.
    pub(crate) fn loss(self) -> Option<f64> {
        let sent = self.requests + self.retransmits;
        (sent > 0).then(|| ((self.retransmits + self.failures) as f64 / sent as f64).min(1.0))
    }
}

/// A device's own counters.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Statistic {
    Sent,
    Received,
    Failed,
    Retried,
    SuccessfulPerSecond,
}

impl Statistic {
    pub(crate) const ALL: [Self; 5] =
        [Self::Sent, Self::Received, Self::Failed, Self::Retried, Self::SuccessfulPerSecond];

    pub(crate) const fn index(self) -> Index {
        Index(Index::SENT.0 + self as u16)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Statistics {
    counts: [u32; Statistic::ALL.len()],
    /// A bit for each.
    known: u8,
}

impl Statistics {
    pub(crate) fn get(&self, statistic: Statistic) -> Option<u32> {
        (self.known >> statistic as u8 & 1 == 1).then_some(self.counts[statistic as usize])
    }

    pub(crate) fn set(&mut self, statistic: Statistic, count: Option<u32>) {
        self.counts[statistic as usize] = count.unwrap_or(0);
        self.known &= !(1 << statistic as u8);
        self.known |= u8::from(count.is_some()) << statistic as u8;
    }
}

/// Milliseconds since 1970, in half the memory of a `SystemTime`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(NonZeroU64);

impl Timestamp {
    pub(crate) fn seconds(self) -> f64 {
        self.0.get() as f64 / 1000.0
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        Self(NonZeroU64::new(millis.try_into().unwrap_or(u64::MAX)).unwrap_or(NonZeroU64::MIN))
    }
}

/// The three parts share one allocation. One that is not known is empty.
#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    text: Arc<str>,
    /// Where the address and the serial end.
    ends: [u32; 2],
}

#[derive(Clone, Copy)]
pub(crate) enum IdentityPart {
    Address,
    Serial,
    Identifier,
}

impl Identity {
    pub(crate) fn address(&self) -> &str {
        self.parts()[IdentityPart::Address as usize]
    }

    pub(crate) fn serial(&self) -> &str {
        self.parts()[IdentityPart::Serial as usize]
    }

    pub(crate) fn identifier(&self) -> &str {
        self.parts()[IdentityPart::Identifier as usize]
    }

    pub(crate) fn parts(&self) -> [&str; 3] {
        let [first, second] = self.ends.map(|end| end as usize);
        [&self.text[..first], &self.text[first..second], &self.text[second..]]
    }

    pub(crate) fn set(&mut self, part: IdentityPart, text: &str) {
        let mut parts = self.parts();
        if std::mem::replace(&mut parts[part as usize], text) == text {
            return;
        }
        let ends = [parts[0].len(), parts[0].len() + parts[1].len()];
        if let [Ok(first), Ok(second)] = ends.map(u32::try_from) {
            *self = Self { text: parts.concat().into(), ends: [first, second] };
        }
    }
}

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
