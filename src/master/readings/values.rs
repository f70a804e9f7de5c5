//! A device's slots, in two thirds of the memory that they would take as they are.

use super::slot::{EntryError, Slot};
use crate::list::Position;
use crate::wire::Value;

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
