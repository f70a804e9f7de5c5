//! An entry's value, or why it has none.

use crate::client::Miscounted;
use crate::list::{Entry, Kind, Position};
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

#[derive(Clone, Debug, Default)]
pub(crate) struct Values(Box<[Packed]>);

#[derive(Clone, Debug)]
enum Packed {
    Boolean(bool),
    Byte(u8),
    Short(i16),
    UShort(u16),
    Integer(i32),
    Long(i64),
    Single(f32),
    Double(f64),
    /// Behind a thin pointer.
    String(Box<Box<str>>),
    Error(EntryError),
}

impl Values {
    pub(crate) fn get(&self, position: Position) -> Option<Slot<'_>> {
        self.0.get(position.0).map(Packed::slot)
    }

    pub(crate) fn value(&self, position: Position) -> Option<Value<'_>> {
        self.get(position)?.ok()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Slot<'_>> {
        self.0.iter().map(Packed::slot)
    }

    pub(crate) fn errors(&self) -> impl Iterator<Item = (Position, EntryError)> {
        self.0.iter().enumerate().filter_map(|(at, packed)| match packed {
            Packed::Error(error) => Some((Position(at), *error)),
            _ => None,
        })
    }

    /// Does nothing past the end.
    pub(super) fn set(&mut self, position: Position, slot: Slot<'_>) {
        if let Some(packed) = self.0.get_mut(position.0) {
            *packed = slot.into();
        }
    }
}

impl<'a> FromIterator<Slot<'a>> for Values {
    fn from_iter<I: IntoIterator<Item = Slot<'a>>>(slots: I) -> Self {
        Self(slots.into_iter().map(Packed::from).collect())
    }
}

impl Packed {
    fn slot(&self) -> Slot<'_> {
        Ok(match *self {
            Self::Boolean(flag) => flag.into(),
            Self::Byte(number) => number.into(),
            Self::Short(number) => number.into(),
            Self::UShort(number) => number.into(),
            Self::Integer(number) => number.into(),
            Self::Long(number) => number.into(),
            Self::Single(number) => number.into(),
            Self::Double(number) => number.into(),
            Self::String(ref text) => Value::from(&***text),
            Self::Error(error) => return Err(error),
        })
    }
}

impl From<Slot<'_>> for Packed {
    fn from(slot: Slot<'_>) -> Self {
        match slot {
            Ok(Value::Boolean(flag)) => Self::Boolean(flag),
            Ok(Value::Byte(number)) => Self::Byte(number),
            Ok(Value::Short(number)) => Self::Short(number),
            Ok(Value::UShort(number)) => Self::UShort(number),
            Ok(Value::Integer(number)) => Self::Integer(number),
            Ok(Value::Long(number)) => Self::Long(number),
            Ok(Value::Single(number)) => Self::Single(number),
            Ok(Value::Double(number)) => Self::Double(number),
            Ok(Value::String(text)) => Self::String(Box::new(text.into())),
            Err(error) => Self::Error(error),
        }
    }
}
