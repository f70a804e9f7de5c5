//! An entry's value, or why it has none.

use crate::client::Miscounted;
use crate::list::{Entry, Kind};
use crate::master::catalog::Withheld;
use crate::wire::{Code, NoValue, Reading, Type, Value, ValueError};

pub(crate) type Slot<'a> = Result<Value<'a>, EntryError>;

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
    Miscounted(#[from] Miscounted),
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
            Self::Device(NoValue::Invalid(..)) | Self::Miscounted(_) => "bad_value",
            Self::Device(NoValue::UnknownType) | Self::WrongType(_) => "wrong_type",
            Self::NotReported => "not_reported",
            Self::Negative => "negative",
            Self::Withheld(Withheld::Mismatch) => "mismatch",
            Self::Withheld(Withheld::SeriesTaken) => "series_taken",
            Self::Withheld(Withheld::NoCatalog) => "no_catalog",
            Self::Withheld(Withheld::NoRows) => "no_rows",
        }
    }
}

/// What a reading means for `entry`. A number of another width is taken as it came.
pub(crate) fn slot_for(entry: &Entry, reading: &Reading<'_>) -> Slot<'static> {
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
