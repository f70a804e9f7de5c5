//! What is known about one device.

use std::sync::Arc;

use super::identity::Identity;
use super::rtt_history::RoundTrip;
use super::slot::EntryError;
use super::timestamp::Timestamp;
use super::values::Values;
use crate::list::{Entry, Position};
use crate::master::catalog::Layout;
use crate::wire::Index;

#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub(crate) health: Health,
    pub(crate) layout: Arc<Layout>,
    /// Laid out like the layout's list, and empty unless it is up.
    pub(crate) values: Values,
    pub(crate) identity: Identity,
    pub(crate) statistics: Statistics,
    pub(crate) counts: Counts,
    pub(crate) round_trip: Option<RoundTrip>,
    pub(crate) last_success: Option<Timestamp>,
}

impl Status {
    pub(super) fn new(layout: Arc<Layout>, health: Health, identity: Identity) -> Self {
        Self {
            health,
            layout,
            values: Values::default(),
            identity,
            statistics: Statistics::default(),
            counts: Counts::default(),
            round_trip: None,
            last_success: None,
        }
    }

    /// Changes to `layout`. Each entry keeps the value that stood where `old_position` says.
    pub(super) fn change_layout(
        &mut self,
        layout: Arc<Layout>,
        old_position: impl Fn(&Entry) -> Option<Position>,
    ) {
        self.layout = layout;
        if self.health != Health::Up {
            return;
        }
        let carried = self.layout.list.entries().iter().map(|entry| {
            let old = old_position(entry).and_then(|position| self.values.get(position));
            old.unwrap_or(Err(EntryError::NotReported))
        });
        self.values = carried.collect();
    }

    /// Reads from its start to its end, for the cache's sake.
    pub(crate) fn prefetch(&self) -> impl Sized {
        (
            self.health == Health::Up,
            self.values.len(),
            self.counts.polls,
            self.last_success,
            self.round_trip,
        )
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
    /// Its first poll has not ended, or the first since a change is overdue.
    Unknown,
    Up,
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

impl DownCause {
    /// The `reason` label of `marathontp_down_reason`.
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::NoAnswer => "no_answer",
            Self::NameNotResolved => "name_not_resolved",
            Self::KeyNeeded => "key_needed",
            Self::WrongKey => "wrong_key",
            Self::NotConnected => "not_connected",
        }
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
