//! Everything around the payload: markers, descriptor, cipher and CRC.
//!
//! The descriptor is never enciphered, so a frame can be matched to its key before its payload
//! is read.

use crc::{CRC_16_ARC, Crc};

use super::number::write_integer;
use super::{
    FormatError, Framing, Header, MAX_DATAGRAM, ParseError, TransactionNumber, Version, XteaKey,
};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Request,
    Answer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Read,
    Write,
    Discover,
    /// These three are [our own](super::extension).
    CatalogPage,
    LongRead,
    /// Only as an answer.
    KeyNeeded,
}

/// A packet whose payload is still bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    pub(crate) header: Header,
    pub(crate) direction: Direction,
    pub(crate) command: Command,
    pub(crate) payload: &'a [u8],
}

impl<'a> Frame<'a> {
    pub(crate) fn parse(datagram: &'a [u8]) -> Result<Self, ParseError> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(ParseError::TooLong);
        }
        let framing = match datagram.first() {
            Some(b'{') => Framing::Braces,
            Some(b'<') => Framing::Angle,
            _ => return Err(ParseError::Framing),
        };
        let (version, packet) = match datagram.get(1..5) {
            Some(b"1.0:") => (Version::V1_0, without_line_end(datagram)),
            Some(b"1.1:") => (Version::V1_1, without_checksum(datagram)?),
            _ => return Err(ParseError::Version),
        };
        let (_, close) = framing.markers();
        let inside = packet.get(5..).and_then(|rest| rest.strip_suffix(&[close]));

        let mut fields = inside.ok_or(ParseError::Framing)?.splitn(4, |&byte| byte == b':');
        let direction = match fields.next() {
            Some(b"R") => Direction::Request,
            Some(b"A") => Direction::Answer,
            _ => return Err(ParseError::Direction),
        };
        let number = fields
            .next()
            .and_then(|field| lexical_core::parse(field.trim_ascii()).ok())
            .map(TransactionNumber)
            .ok_or(ParseError::TransactionNumber)?;
        let command = match (fields.next(), version) {
            (Some(b"1"), _) => Command::Read,
            (Some(b"2"), _) => Command::Write,
            (Some(b"3"), Version::V1_1) => Command::Discover,
            (Some(b"100"), _) => Command::CatalogPage,
            (Some(b"101"), _) => Command::LongRead,
            (Some(b"102"), _) if direction == Direction::Answer => Command::KeyNeeded,
            _ => return Err(ParseError::Command),
        };
        let payload = fields.next().ok_or(ParseError::NoElements)?;
        Ok(Self { header: Header { version, framing, number }, direction, command, payload })
    }

    /// With a key, the payload is deciphered into `scratch`, and only discovery may be in clear.
    pub(crate) fn clear_payload(
        &self,
        key: Option<&XteaKey>,
        scratch: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], ParseError> {
        match key {
            Some(_) if self.header.version == Version::V1_0 => Err(ParseError::Cipher),
            Some(key) if self.command != Command::Discover => key.decipher(self.payload, scratch),
            _ => Ok(self.payload),
        }
    }

    /// Appends a whole datagram around what `write_payload` appends, or nothing on an error.
    pub(crate) fn write(
        header: Header,
        (direction, command): (Direction, Command),
        key: Option<&XteaKey>,
        out: &mut Vec<u8>,
        write_payload: impl FnOnce(&mut Vec<u8>) -> Result<(), FormatError>,
    ) -> Result<(), FormatError> {
        if header.version == Version::V1_0 && (key.is_some() || command == Command::Discover) {
            return Err(FormatError::NeedsVersion1_1);
        }
        let start = out.len();
        let (open, close) = header.framing.markers();
        out.push(open);
        out.extend_from_slice(header.version.as_str().as_bytes());
        out.extend_from_slice(match direction {
            Direction::Request => b":R:",
            Direction::Answer => b":A:",
        });
        write_integer(header.number.0, out);
        out.extend_from_slice(match command {
            Command::Read => b":1:",
            Command::Write => b":2:",
            Command::Discover => b":3:",
            Command::CatalogPage => b":100:",
            Command::LongRead => b":101:",
            Command::KeyNeeded => b":102:",
        });

        let payload_start = out.len();
        write_payload(out).inspect_err(|_| out.truncate(start))?;
        if let Some(key) = key.filter(|_| command != Command::Discover) {
            key.encipher(out, payload_start);
        }
        out.push(close);
        if header.version == Version::V1_1 {
            append_checksum(out, start);
        }

        if out.len() - start > MAX_DATAGRAM {
            out.truncate(start);
            return Err(FormatError::TooLong);
        }
        Ok(())
    }
}

/// Ends the packet that starts at `start`.
pub(crate) fn append_checksum(out: &mut Vec<u8>, start: usize) {
    let checksum = CRC.checksum(&out[start..]);
    out.extend_from_slice(&checksum.to_le_bytes());
}

/// `nc` and C firmware end a packet with these.
fn without_line_end(mut datagram: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n' | b'\0'] = datagram {
        datagram = rest;
    }
    datagram
}

/// Cuts by position, since the CRC's bytes can look like markers or line ends.
fn without_checksum(datagram: &[u8]) -> Result<&[u8], ParseError> {
    match datagram.split_last_chunk() {
        Some((packet, &checksum)) if CRC.checksum(packet) == u16::from_le_bytes(checksum) => {
            Ok(packet)
        }
        _ => Err(ParseError::Checksum),
    }
}
