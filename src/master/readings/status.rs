//! What is known about one device.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::list::{Entry, Kind, Position};
use crate::master::catalog::{Layout, Withheld};
use crate::wire::{Code, Index, NoValue, Reading, Type, Value, ValueError};

#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub(crate) health: Health,
    pub(crate) layout: Arc<Layout>,
    /// Laid out like the layout's list, and empty unless it is up.
    pub(crate) values: Box<[Slot]>,
    pub(crate) identity: Arc<Identity>,
    /// By [`Statistic`].
    pub(crate) statistics: [Option<u32>; Statistic::ALL.len()],
    pub(crate) counts: Counts,
    pub(crate) round_trip: Option<Duration>,
    pub(crate) last_success: Option<SystemTime>,
}

impl Status {
    pub(super) fn new(layout: Arc<Layout>, health: Health, identity: Identity) -> Self {
        Self {
            health,
            layout,
            values: Box::default(),
            identity: Arc::new(identity),
            statistics: Default::default(),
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
        let carried = self.layout.list.entries().iter().map(|entry| match old_position(entry) {
            Some(position) => self.values[position.0].clone(),
            None => Err(EntryError::NotReported),
        });
        self.values = carried.collect();
    }

    /// Why the entry at `position` has no value, unless it needs none.
    pub(crate) fn error_at(&self, position: Position) -> Option<EntryError> {
        let error = *self.values.get(position.0)?.as_ref().err()?;
        (!(error.is_absence() && self.layout.list.at(position).is_optional)).then_some(error)
    }

    pub(crate) fn errors(&self) -> impl Iterator<Item = (&Entry, EntryError)> {
        (0..self.values.len()).map(Position).filter_map(|position| {
            self.error_at(position).map(|error| (self.layout.list.at(position), error))
        })
    }

    /// How the fleet's list disagrees with the device, while that is up.
    pub(crate) fn disagreement(&self) -> Option<String> {
        self.layout.disagreement(&self.identity.identifier).filter(|_| self.health == Health::Up)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    /// Its first poll has not ended.
    Unknown,
    Up,
    /// With the reason, for people.
    Down(Arc<str>),
}

/// A part that is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) address: Box<str>,
    pub(crate) serial: Box<str>,
    pub(crate) identifier: Box<str>,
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

pub(crate) type Slot = Result<Value<'static>, EntryError>;

/// Why an entry of a live device has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum EntryError {
    #[error(transparent)]
    Device(#[from] NoValue),
    #[error("the device sent a {0}, which the list does not expect")]
    WrongType(Type),
    #[error("the device has not reported it")]
    NotReported,
    #[error("the device sent a negative number for a counter")]
    Negative,
    #[error(transparent)]
    Withheld(#[from] Withheld),
}

impl EntryError {
    /// Whether all it says is that there is no value, which an optional entry need not have.
    pub(super) const fn is_absence(self) -> bool {
        matches!(
            self,
            Self::Device(NoValue::Code(Code::NOT_FOUND) | NoValue::Nil)
                | Self::NotReported
                | Self::Withheld(Withheld::NotFound | Withheld::NoCatalog)
        )
    }

    /// The `reason` label of `marathontp_entry_error`.
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::Device(NoValue::Code(Code::NOT_FOUND)) | Self::Withheld(Withheld::NotFound) => {
                "not_found"
            }
            Self::Device(NoValue::Code(Code::REFUSED)) => "refused",
            Self::Device(NoValue::Code(Code::OUT_OF_RANGE)) => "out_of_range",
            Self::Device(NoValue::Code(_) | NoValue::UnknownCode) => "unknown_code",
            Self::Device(NoValue::Nil) => "nil",
            Self::Device(NoValue::Invalid(_, ValueError::NotFinite)) => "not_finite",
            Self::Device(NoValue::Invalid(..)) => "bad_value",
            Self::Device(NoValue::UnknownType) | Self::WrongType(_) => "wrong_type",
            Self::NotReported => "not_reported",
            Self::Negative => "negative",
            Self::Withheld(Withheld::Mismatch) => "mismatch",
            Self::Withheld(Withheld::SeriesTaken) => "series_taken",
            Self::Withheld(Withheld::NoCatalog) => "no_catalog",
        }
    }
}

/// What a reading means for `entry`. A number of another width is taken as it came.
pub(crate) fn slot_for(entry: &Entry, reading: &Reading<'_>) -> Slot {
    let value = reading.as_ref().map_err(|&error| error)?;
    match value.ty() {
        ty if !entry.accepts_type(ty) => Err(EntryError::WrongType(ty)),
        _ if entry.kind() == Kind::Counter && value.as_f64().is_some_and(|count| count < 0.0) => {
            Err(EntryError::Negative)
        }
        // So that 1.0 still finds the name of state 1.
        Type::Single | Type::Double if entry.ty().is_integer() => {
            Ok(entry.convert(value).unwrap_or_else(|_| value.clone().into_owned()))
        }
        _ => Ok(value.clone().into_owned()),
    }
}
