//! Whole packets, and the items in their payloads.

use std::fmt;
use std::ops::Deref;

use arrayvec::ArrayVec;

use super::value::{check_unreserved, parse_integer, write_integer};
use super::{
    Command, Direction, FormatError, Frame, Header, MAX_ELEMENTS, ParseError, Type, Value,
    ValueError, XteaKey,
};

/// One datagram's content.
#[derive(Clone, Debug, PartialEq)]
pub struct Packet<'a> {
    /// Version, framing and transaction number.
    pub header: Header,
    /// What is asked or answered.
    pub body: Body<'a>,
}

impl<'a> Packet<'a> {
    /// Parses an unencrypted datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, ParseError> {
        let frame = Frame::parse(datagram)?;
        let body = Body::parse(frame.direction, frame.command, frame.payload)?;
        Ok(Self { header: frame.header, body })
    }

    /// Reads a 1.1 datagram from a peer that uses `key`, deciphering it into `scratch`.
    pub fn parse_enciphered(
        datagram: &'a [u8],
        key: &XteaKey,
        scratch: &'a mut Vec<u8>,
    ) -> Result<Self, ParseError> {
        let frame = Frame::parse(datagram)?;
        Ok(Self { header: frame.header, body: frame.body(Some(key), scratch)? })
    }

    /// Appends the datagram to `out`, which stays as it was on an error.
    pub fn format(&self, out: &mut Vec<u8>) -> Result<(), FormatError> {
        self.body.format(self.header, None, out)
    }

    /// As [`format`](Self::format), for a 1.1 peer that uses `key`. Discovery stays in clear.
    pub fn format_enciphered(&self, key: &XteaKey, out: &mut Vec<u8>) -> Result<(), FormatError> {
        self.body.format(self.header, Some(key), out)
    }
}

impl<'a> Frame<'a> {
    /// Parses the [payload](Self::clear_payload), decrypting it first if there is a key.
    pub(crate) fn body(
        &self,
        key: Option<&XteaKey>,
        scratch: &'a mut Vec<u8>,
    ) -> Result<Body<'a>, ParseError> {
        Body::parse(self.direction, self.command, self.clear_payload(key, scratch)?)
    }
}

/// A request or an answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Body<'a> {
    /// Asks for values.
    ReadRequest(Elements<Element<'a>>),
    /// A reading for each element asked for.
    ReadAnswer(Elements<Reading<'a>>),
    /// Asks to change values.
    WriteRequest(Elements<Assignment<'a>>),
    /// A code for each assignment.
    WriteAnswer(Elements<Code>),
    /// Asks a 1.1 device who it is. Whatever payload it came with is ignored.
    DiscoverRequest,
    /// The device's identifier and its security mode.
    DiscoverAnswer(Elements<Reading<'a>>),
}

impl<'a> Body<'a> {
    pub(crate) fn parse(
        direction: Direction,
        command: Command,
        payload: &'a [u8],
    ) -> Result<Self, ParseError> {
        let reading = |[code, tag, text]: [&'a [u8]; 3]| match parse_code(code) {
            Ok(code) => Ok(parse_reading(code, tag, text)),
            Err(_) if is_integer(code) => Ok(Err(NoValue::UnknownCode)),
            // The previous value may have held a colon, which would shift all later fields.
            Err(error) => Err(error),
        };
        let element = |[field]: [_; 1]| Ok(Element::parse(field));
        let assignment = |[to, text]: [_; 2]| Ok(Assignment { element: Element::parse(to), text });
        let code = |[field]: [_; 1]| parse_code(field);
        Ok(match (direction, command) {
            (Direction::Request, Command::Read) => Self::ReadRequest(split(payload, element)?),
            (Direction::Request, Command::Write) => Self::WriteRequest(split(payload, assignment)?),
            (Direction::Request, Command::Discover) => Self::DiscoverRequest,
            (Direction::Answer, Command::Read) => Self::ReadAnswer(split(payload, reading)?),
            (Direction::Answer, Command::Write) => Self::WriteAnswer(split(payload, code)?),
            (Direction::Answer, Command::Discover) => {
                Self::DiscoverAnswer(split(payload, reading)?)
            }
            _ => return Err(ParseError::Command),
        })
    }

    /// Parses the answer to a one-element read. The value runs to the end, so it may hold colons.
    pub(crate) fn parse_lone_reading(payload: &'a [u8]) -> Result<Self, ParseError> {
        let mut fields = payload.splitn(3, |&byte| byte == b':');
        let mut field = || fields.next().ok_or(ParseError::IncompleteElement);
        let (code, tag, text) = (field()?, field()?, field()?);
        let code = parse_code(code).map_err(|_| NoValue::UnknownCode);
        Ok(Self::ReadAnswer(Elements::one(code.and_then(|code| parse_reading(code, tag, text)))))
    }

    pub(crate) fn format(
        &self,
        header: Header,
        key: Option<&XteaKey>,
        out: &mut Vec<u8>,
    ) -> Result<(), FormatError> {
        Frame::write(header, self.shape(), key, out, |out| self.write_payload(out))
    }

    pub(crate) const fn shape(&self) -> (Direction, Command) {
        match self {
            Self::ReadRequest(_) => (Direction::Request, Command::Read),
            Self::ReadAnswer(_) => (Direction::Answer, Command::Read),
            Self::WriteRequest(_) => (Direction::Request, Command::Write),
            Self::WriteAnswer(_) => (Direction::Answer, Command::Write),
            Self::DiscoverRequest => (Direction::Request, Command::Discover),
            Self::DiscoverAnswer(_) => (Direction::Answer, Command::Discover),
        }
    }

    /// The number of elements, which is the same for a request and its answer.
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::ReadRequest(elements) => elements.len(),
            Self::WriteRequest(assignments) => assignments.len(),
            Self::ReadAnswer(readings) | Self::DiscoverAnswer(readings) => readings.len(),
            Self::WriteAnswer(codes) => codes.len(),
            Self::DiscoverRequest => 2,
        }
    }

    pub(crate) fn write_payload(&self, out: &mut Vec<u8>) -> Result<(), FormatError> {
        match self {
            Self::ReadRequest(elements) => join(elements, out, Element::write),
            Self::WriteRequest(assignments) => join(assignments, out, Assignment::write),
            Self::ReadAnswer(readings) | Self::DiscoverAnswer(readings) => {
                join(readings, out, write_reading)
            }
            Self::WriteAnswer(codes) => join(codes, out, |code, out| {
                write_integer(code.0, out);
                Ok(())
            }),
            Self::DiscoverRequest => {
                out.extend_from_slice(b"2:3");
                Ok(())
            }
        }
    }
}

fn parse_code(field: &[u8]) -> Result<Code, ParseError> {
    lexical_core::parse(field).map(Code).map_err(|_| ParseError::Code)
}

fn is_integer(field: &[u8]) -> bool {
    let digits = field.strip_prefix(b"-").unwrap_or(field);
    !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
}

/// Cuts a payload into items of `FIELDS` fields each.
fn split<'a, const FIELDS: usize, T>(
    payload: &'a [u8],
    parse: impl Fn([&'a [u8]; FIELDS]) -> Result<T, ParseError>,
) -> Result<Elements<T>, ParseError> {
    if payload.is_empty() {
        return Err(ParseError::NoElements);
    }
    let mut items = ArrayVec::new();
    let mut fields = payload.split(|&byte| byte == b':');
    while let Some(first) = fields.next() {
        let mut item = [first; FIELDS];
        for field in &mut item[1..] {
            *field = fields.next().ok_or(ParseError::IncompleteElement)?;
        }
        items.try_push(parse(item)?).map_err(|_| ParseError::TooManyElements)?;
    }
    Ok(Elements(items))
}

fn join<T>(
    items: &[T],
    out: &mut Vec<u8>,
    write: impl Fn(&T, &mut Vec<u8>) -> Result<(), ValueError>,
) -> Result<(), FormatError> {
    for (position, item) in items.iter().enumerate() {
        if position > 0 {
            out.push(b':');
        }
        write(item, out)?;
    }
    Ok(())
}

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

/// How a request refers to a value: by index or by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Element<'a> {
    /// An index.
    Index(Index),
    /// Any text that is not an integer. In protocol 1.1, this is an entry's name.
    Name(&'a str),
    /// An integer outside 0 to 65535.
    OutOfRange(&'a str),
}

impl<'a> Element<'a> {
    pub(super) fn parse(field: &'a [u8]) -> Self {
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
    /// The value's text. A write carries no type: the device parses it as the entry's type.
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

/// A device's result for one element. Codes above 3 are passed on as they came.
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

/// One item of a read answer. An invalid item does not affect the others.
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

fn parse_reading<'a>(code: Code, tag: &[u8], text: &'a [u8]) -> Reading<'a> {
    if code != Code::OK {
        return Err(NoValue::Code(code));
    }
    match Type::from_tag(tag) {
        // Other implementations differ in length limit and encoding, so decode leniently.
        Some(Type::String) => Ok(Value::String(String::from_utf8_lossy(text))),
        Some(ty) => Value::parse(ty, text).map_err(|error| NoValue::Invalid(ty, error)),
        None if tag == b"Nil" => Err(NoValue::Nil),
        None => Err(NoValue::UnknownType),
    }
}

fn write_reading(reading: &Reading<'_>, out: &mut Vec<u8>) -> Result<(), ValueError> {
    match reading {
        Ok(value) => {
            value.check()?;
            out.extend_from_slice(b"0:");
            out.extend_from_slice(value.ty().tag().as_bytes());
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
pub struct Elements<T>(ArrayVec<T, MAX_ELEMENTS>);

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

    /// Applies `map` to each item, in order.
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
