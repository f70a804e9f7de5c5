//! Whole packets, and the shapes of their payloads.

use arrayvec::ArrayVec;

use super::element::{parse_reading, write_reading};
use super::number::write_integer;
use super::{
    Assignment, Code, Command, Direction, Element, Elements, FormatError, Frame, Header, NoValue,
    ParseError, Reading, ValueError, XteaKey,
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
    /// Reads a datagram that is in clear.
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
    /// Reads the [payload](Self::clear_payload).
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
            // Text here may be the rest of the value before it.
            Err(error) => Err(error),
        };
        match (direction, command) {
            (Direction::Request, Command::Read) => {
                split(payload, |[element]| Ok(Element::parse(element))).map(Self::ReadRequest)
            }
            (Direction::Request, Command::Write) => split(payload, |[element, text]| {
                Ok(Assignment { element: Element::parse(element), text })
            })
            .map(Self::WriteRequest),
            (Direction::Request, Command::Discover) => Ok(Self::DiscoverRequest),
            (Direction::Answer, Command::Read) => split(payload, reading).map(Self::ReadAnswer),
            (Direction::Answer, Command::Write) => {
                split(payload, |[code]| parse_code(code)).map(Self::WriteAnswer)
            }
            (Direction::Answer, Command::Discover) => {
                split(payload, reading).map(Self::DiscoverAnswer)
            }
            (_, Command::CatalogPage | Command::LongRead | Command::KeyNeeded) => {
                Err(ParseError::Command)
            }
        }
    }

    /// The answer to a read of one element, whose value runs to the end, colons included.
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

    /// The number of elements, which an answer shares with its request.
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

impl<'a> Elements<Element<'a>> {
    /// Appends the payload of their answer, with no copy of the readings in between.
    pub(crate) fn write_readings<'v>(
        &self,
        read: impl Fn(Element<'a>) -> Reading<'v>,
        out: &mut Vec<u8>,
    ) -> Result<(), FormatError> {
        join(self, out, |&element, out| write_reading(&read(element), out))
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
