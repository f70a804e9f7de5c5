//! What an answer repeats from its request.

use std::fmt;

use serde::Deserialize;

/// How a packet is framed and which transaction it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The protocol version.
    pub version: Version,
    /// The first and last character.
    pub framing: Framing,
    /// Ties an answer to its request.
    pub number: TransactionNumber,
}

/// The TNS field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TransactionNumber(pub u16);

/// A version of the protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[non_exhaustive]
pub enum Version {
    /// Plain text.
    #[default]
    #[serde(rename = "1.0")]
    V1_0,
    /// Adds a CRC, discovery, entry names and optional XTEA.
    #[serde(rename = "1.1")]
    V1_1,
}

impl Version {
    /// The UDP port on which devices of this version usually listen.
    pub const fn default_port(self) -> u16 {
        match self {
            Self::V1_0 => 50000,
            Self::V1_1 => 8384,
        }
    }

    pub(crate) const fn as_str(self) -> &'static str {
        match self {
            Self::V1_0 => "1.0",
            Self::V1_1 => "1.1",
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The pair of characters around a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Framing {
    /// `{…}`
    #[default]
    Braces,
    /// `<…>`
    Angle,
}

impl Framing {
    pub(super) const fn markers(self) -> (u8, u8) {
        match self {
            Self::Braces => (b'{', b'}'),
            Self::Angle => (b'<', b'>'),
        }
    }
}

impl fmt::Display for Framing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Braces => "braces",
            Self::Angle => "angle",
        })
    }
}
