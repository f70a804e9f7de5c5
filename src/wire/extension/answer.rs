//! The two answers' payloads. Each names the revision that it belongs to.

use std::io::Write;

use super::Revision;
use super::request::number;
use crate::wire::{Code, Index, MAX_STRING, NoValue, ParseError, Reading, Type, Value, ValueError};

/// With markers, header, padding and CRC, a datagram then has 1200 bytes at most.
const MAX_PAYLOAD: usize = 1168;
/// Starts a string, so that an empty one is not taken for no value.
const STRING_START: u8 = b'\'';
/// Each character that a string cannot hold, and what stands for it after a backslash.
const ESCAPES: [(u8, u8); 5] =
    [(b'\\', b'\\'), (b'{', b'('), (b'}', b')'), (b':', b';'), (b' ', b'_')];

/// A piece of a catalog's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CatalogPage<'a> {
    pub(crate) revision: Revision,
    /// Of the whole catalog, in bytes.
    pub(crate) length: u32,
    pub(crate) offset: u32,
    pub(crate) text: &'a [u8],
}

impl<'a> CatalogPage<'a> {
    pub(crate) fn parse(payload: &'a [u8]) -> Result<Self, ParseError> {
        let mut fields = payload.splitn(4, |&byte| byte == b':');
        Ok(Self {
            revision: revision(fields.next())?,
            length: number(fields.next())?,
            offset: number(fields.next())?,
            text: fields.next().ok_or(ParseError::IncompleteElement)?,
        })
    }

    /// Appends as much of `catalog`, from `offset` on, as fits.
    pub(crate) fn write(revision: Revision, catalog: &[u8], offset: u32, out: &mut Vec<u8>) {
        let end = out.len() + MAX_PAYLOAD;
        let _ = write!(out, "{revision}:{}:{offset}:", catalog.len());
        let rest = catalog.get(offset as usize..).unwrap_or_default();
        out.extend_from_slice(&rest[..rest.len().min(end - out.len())]);
    }
}

/// The values of a catalog's entries, in its order, from the first whose index is `first` or above.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LongRead<'a> {
    pub(crate) revision: Revision,
    pub(crate) first: Index,
    values: Option<&'a [u8]>,
}

impl<'a> LongRead<'a> {
    pub(crate) fn parse(payload: &'a [u8]) -> Result<Self, ParseError> {
        let mut fields = payload.splitn(3, |&byte| byte == b':');
        Ok(Self {
            revision: revision(fields.next())?,
            first: Index(number(fields.next())?),
            values: fields.next(),
        })
    }

    /// Each is for [`reading`](Self::reading).
    pub(crate) fn fields(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.values.into_iter().flat_map(|values| values.split(|&byte| byte == b':'))
    }

    /// What a field says, given its entry's type in the catalog. A string may hold any character.
    pub(crate) fn reading(field: &'a [u8], ty: Type) -> Reading<'a> {
        let value = match (field, ty) {
            ([], _) => return Err(NoValue::Code(Code::NOT_FOUND)),
            ([STRING_START, text @ ..], Type::String) => unescape(text).map(Value::from),
            (_, Type::String) => return Err(NoValue::UnknownType),
            _ => Value::parse(ty, field),
        };
        value.map_err(|error| NoValue::Invalid(ty, error))
    }

    /// Appends as many of `values` as fit, which is one at least.
    pub(crate) fn write<'v>(
        revision: Revision,
        first: Index,
        values: impl Iterator<Item = Option<Value<'v>>>,
        out: &mut Vec<u8>,
    ) {
        let end = out.len() + MAX_PAYLOAD;
        let _ = write!(out, "{revision}:{first}");
        for value in values {
            let start = out.len();
            out.push(b':');
            match value {
                Some(Value::String(text)) => escape(text.as_bytes(), out),
                Some(value) => value.write(out),
                None => {}
            }
            if out.len() > end {
                return out.truncate(start);
            }
        }
    }
}

fn revision(field: Option<&[u8]>) -> Result<Revision, ParseError> {
    field.and_then(Revision::parse).ok_or(ParseError::IncompleteElement)
}

fn escape(text: &[u8], out: &mut Vec<u8>) {
    out.push(STRING_START);
    for (at, &byte) in text.iter().enumerate() {
        // A space matters only at the end, where it would pass for XTEA's padding.
        let is_safe = byte == b' ' && at + 1 < text.len();
        match ESCAPES.iter().find(|&&(plain, _)| plain == byte && !is_safe) {
            Some(&(_, escaped)) => out.extend([b'\\', escaped]),
            None => out.push(byte),
        }
    }
}

fn unescape(text: &[u8]) -> Result<String, ValueError> {
    let (mut bytes, mut plain) = (text.iter().copied(), Vec::with_capacity(text.len()));
    while let Some(byte) = bytes.next() {
        if byte != b'\\' {
            plain.push(byte);
            continue;
        }
        let next = bytes.next();
        let escape = ESCAPES.iter().find(|&&(_, escaped)| Some(escaped) == next);
        plain.push(escape.ok_or(ValueError::Reserved('\\'))?.0);
    }
    if plain.len() > MAX_STRING {
        return Err(ValueError::TooLong);
    }
    String::from_utf8(plain).map_err(|_| ValueError::NotUtf8)
}
