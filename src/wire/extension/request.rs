//! The two requests' payloads.

use lexical_core::FromLexical;

use crate::wire::number::write_integer;
use crate::wire::{Command, Index, ParseError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Query {
    /// The catalog's text from this byte on.
    CatalogPage { offset: u32 },
    /// The values of the entries from `first` to `last`.
    LongRead { first: Index, last: Index },
}

impl Query {
    pub(crate) fn parse(command: Command, payload: &[u8]) -> Result<Self, ParseError> {
        let mut fields = payload.split(|&byte| byte == b':');
        let query = match command {
            Command::CatalogPage => Self::CatalogPage { offset: number(fields.next())? },
            Command::LongRead => Self::LongRead {
                first: Index(number(fields.next())?),
                last: Index(number(fields.next())?),
            },
            _ => return Err(ParseError::Command),
        };
        if fields.next().is_none() { Ok(query) } else { Err(ParseError::TooManyElements) }
    }

    pub(crate) const fn command(self) -> Command {
        match self {
            Self::CatalogPage { .. } => Command::CatalogPage,
            Self::LongRead { .. } => Command::LongRead,
        }
    }

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::CatalogPage { offset } => write_integer(offset, out),
            Self::LongRead { first, last } => {
                write_integer(first.0, out);
                out.push(b':');
                write_integer(last.0, out);
            }
        }
    }
}

pub(super) fn number<N: FromLexical>(field: Option<&[u8]>) -> Result<N, ParseError> {
    field.and_then(|field| lexical_core::parse(field).ok()).ok_or(ParseError::IncompleteElement)
}
