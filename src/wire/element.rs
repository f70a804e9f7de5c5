//! The items in a packet's payload.

use std::fmt;
use std::ops::Deref;

use arrayvec::ArrayVec;

use super::number::{parse_integer, write_integer};
use super::value::check_unreserved;
use super::{FormatError, MAX_ELEMENTS, Type, Value, ValueError};

/// The number of a value on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Index(pub u16);

impl Index {
    /// Always `True`.
    pub const PING: Self = Self(0);
    /// The device's serial number.
    pub const SERIAL: Self = Self(1);
    /// What kind of device it is.
    pub const IDENTIFIER: Self = Self(2);
    /// Datagrams that the device sent.
    pub const SENT: Self = Self(10);
    /// Datagrams that the device received, good or bad.
    pub const RECEIVED: Self = Self(11);
    /// Datagrams that the device could not interpret.
    pub const FAILED: Self = Self(12);
    /// Answers that the device sent again for a repeated write.
    pub const RETRIED: Self = Self(13);
    /// Requests that the device answered in the last whole second.
    pub const SUCCESSFUL_PER_SECOND: Self = Self(14);
    /// The lowest index that an exchange list may use.
    pub const FIRST_USER: Self = Self(100);
}

impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a request names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Element<'a> {
    /// An index.
    Index(Index),
    /// Text that is no integer: in protocol 1.1, an entry's name.
    Name(&'a str),
    /// An integer outside 0 to 65535.
    OutOfRange(&'a str),
}

impl<'a> Element<'a> {
    pub(super) fn parse(field: &'a [u8]) -> Self {
        plain_index(field).map_or_else(|| Self::parse_unusual(field), Self::Index)
    }

    fn parse_unusual(field: &'a [u8]) -> Self {
        let text = || str::from_utf8(field).unwrap_or("\u{FFFD}");
        match parse_integer(Type::UShort, field).map(u16::try_from) {
            Ok(Ok(index)) => Self::Index(Index(index)),
            Ok(Err(_)) | Err(ValueError::OutOfRange(_)) => Self::OutOfRange(text()),
            Err(_) => Self::Name(text()),
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        match self {
            Self::Index(index) => write_integer(index.0, out),
            Self::Name(text) | Self::OutOfRange(text) => write_text(text.as_bytes(), out)?,
        }
        Ok(())
    }
}

/// The spelling that nearly all requests have, at a third of the general parser's cost.
fn plain_index(field: &[u8]) -> Option<Index> {
    let mut index = 0_u16;
    for digit in field {
        let digit = digit.checked_sub(b'0').filter(|&digit| digit < 10)?;
        index = index.checked_mul(10)?.checked_add(digit.into())?;
    }
    (!field.is_empty()).then_some(Index(index))
}

impl From<Index> for Element<'_> {
    fn from(index: Index) -> Self {
        Self::Index(index)
    }
}

impl fmt::Display for Element<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Index(index) => index.fmt(f),
            Self::Name(text) | Self::OutOfRange(text) => f.pad(text),
        }
    }
}

/// One item of a write request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assignment<'a> {
    /// What to write to.
    pub element: Element<'a>,
    /// The value. A write carries no type: the device reads it as its entry's.
    pub text: &'a [u8],
}

impl Assignment<'_> {
    pub(super) fn write(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        self.element.write(out)?;
        out.push(b':');
        write_text(self.text, out)
    }
}

fn write_text(text: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
    check_unreserved(text)?;
    out.extend_from_slice(text);
    Ok(())
}

/// A device's verdict on one element. Codes above 3 are passed on as they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code(pub u8);

impl Code {
    /// Done.
    pub const OK: Self = Self(0);
    /// No such element, or it has no value now.
    pub const NOT_FOUND: Self = Self(1);
    /// The write was refused.
    pub const REFUSED: Self = Self(2);
    /// The index is outside 0 to 65535.
    pub const OUT_OF_RANGE: Self = Self(3);
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match *self {
            Self::OK => "done",
            Self::NOT_FOUND => "not found",
            Self::REFUSED => "refused",
            Self::OUT_OF_RANGE => "index out of range",
            _ => "unknown error",
        };
        write!(f, "{meaning} (code {})", self.0)
    }
}

/// One item of a read answer. A bad item spoils only itself.
pub type Reading<'a> = Result<Value<'a>, NoValue>;

/// Why an item of a read answer holds no value. Each is sent as the type `Nil`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoValue {
    /// The device gave a code other than 0.
    #[error("{0}")]
    Code(Code),
    /// The device gave code 0 and the type `Nil`.
    #[error("the device sent Nil")]
    Nil,
    /// The device named a type that the protocol does not have.
    #[error("the device sent an unknown type")]
    UnknownType,
    /// The text does not fit the type that the device named.
    #[error("the device sent a bad {0}: {1}")]
    Invalid(Type, ValueError),
    /// The device gave a code that is not a number from 0 to 255.
    #[error("the device sent an unknown code")]
    UnknownCode,
}

pub(super) fn parse_reading<'a>(code: Code, tag: &[u8], text: &'a [u8]) -> Reading<'a> {
    if code != Code::OK {
        return Err(NoValue::Code(code));
    }
    match Type::from_tag(tag) {
        // Other agents have other limits and encodings: take what can be shown.
        Some(Type::String) => Ok(Value::String(String::from_utf8_lossy(text))),
        Some(ty) => Value::parse(ty, text).map_err(|error| NoValue::Invalid(ty, error)),
        None if tag == b"Nil" => Err(NoValue::Nil),
        None => Err(NoValue::UnknownType),
    }
}

pub(super) fn write_reading(reading: &Reading<'_>, out: &mut Vec<u8>) -> Result<(), ValueError> {
    match reading {
        Ok(value) => {
            value.check()?;
            // A call to copy so few bytes would cost more than they do.
            out.push(b'0');
            out.push(b':');
            value.ty().tag().bytes().for_each(|byte| out.push(byte));
            out.push(b':');
            value.write(out);
        }
        Err(NoValue::Code(code)) => {
            write_integer(code.0, out);
            out.extend_from_slice(b":Nil:0");
        }
        Err(_) => out.extend_from_slice(b"0:Nil:0"),
    }
    Ok(())
}

/// The one to ten items of a packet, held inline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Elements<T>(pub(super) ArrayVec<T, MAX_ELEMENTS>);

impl<T> Elements<T> {
    /// Collects `items`, unless there are none or too many.
    pub fn new(items: impl IntoIterator<Item = T>) -> Result<Self, FormatError> {
        let mut elements = ArrayVec::new();
        for item in items {
            elements.try_push(item).map_err(|_| FormatError::ElementCount)?;
        }
        if elements.is_empty() { Err(FormatError::ElementCount) } else { Ok(Self(elements)) }
    }

    pub(crate) fn one(item: T) -> Self {
        Self([item].into_iter().collect())
    }

    pub(crate) fn pair(first: T, second: T) -> Self {
        Self([first, second].into_iter().collect())
    }

    /// One new item for each of these, in order.
    pub fn map<'s, U>(&'s self, map: impl FnMut(&'s T) -> U) -> Elements<U> {
        Elements(self.0.iter().map(map).collect())
    }
}

impl<T> Deref for Elements<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}
