//! Why bytes are no packet, text is no value, or a packet cannot be sent.

use super::{MAX_DATAGRAM, MAX_ELEMENTS, MAX_STRING, Type};

/// Why a datagram is not a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// Longer than [`MAX_DATAGRAM`].
    #[error("it is longer than {MAX_DATAGRAM} bytes")]
    TooLong,
    /// The first and last character are not a pair.
    #[error("it is not enclosed in {{…}} or <…>")]
    Framing,
    /// Neither 1.0 nor 1.1.
    #[error("its version is neither 1.0 nor 1.1")]
    Version,
    /// The CRC of a 1.1 packet is wrong or missing.
    #[error("its CRC is wrong or missing")]
    Checksum,
    /// The marker is neither `R` nor `A`.
    #[error("it is marked neither R nor A")]
    Direction,
    /// The transaction number is not 0 to 65535.
    #[error("its transaction number is not 0 to 65535")]
    TransactionNumber,
    /// The command does not exist in the packet's version.
    #[error("its command is unknown")]
    Command,
    /// The payload is empty.
    #[error("it has no elements")]
    NoElements,
    /// More than [`MAX_ELEMENTS`] elements.
    #[error("it has more than {MAX_ELEMENTS} elements")]
    TooManyElements,
    /// The last element lacks a field, as an index without its value does.
    #[error("its last element is incomplete")]
    IncompleteElement,
    /// An answer code is not a number from 0 to 255.
    #[error("an answer code is not a number")]
    Code,
    /// The payload was not enciphered with the key given.
    #[error("it is not enciphered with this key")]
    Cipher,
    /// The key fits, but the payload ends in a part of a block.
    #[error(
        "its enciphered part is not a multiple of 8 bytes, as when the vendor's library sends text that is not ASCII"
    )]
    CipherLength,
}

impl ParseError {
    /// The `reason` label under which such datagrams are counted.
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::TooLong => "too_long",
            Self::Framing => "bad_framing",
            Self::Version => "unknown_version",
            Self::Checksum => "bad_crc",
            Self::Direction => "bad_marker",
            Self::TransactionNumber => "bad_number",
            Self::Command => "unknown_command",
            Self::NoElements => "no_elements",
            Self::TooManyElements => "too_many_elements",
            Self::IncompleteElement => "incomplete_element",
            Self::Code => "bad_code",
            Self::Cipher => "wrong_key",
            Self::CipherLength => "bad_cipher_length",
        }
    }
}

/// Why text is not a value of the type wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ValueError {
    /// Neither `True` nor `False`.
    #[error("it is neither true nor false")]
    NotBoolean,
    /// No number at all.
    #[error("it is not a number")]
    NotNumber,
    /// A number with a comma, anywhere but on the wire.
    #[error("a comma in a number is ambiguous")]
    Comma,
    /// A number with a fraction, where an integer is wanted.
    #[error("it is not a whole number")]
    NotWhole,
    /// A number that the type cannot hold.
    #[error("it is outside the range of {0} ({range})", range = .0.range_text())]
    OutOfRange(Type),
    /// Infinity or NaN.
    #[error("it is not finite")]
    NotFinite,
    /// A string with `{`, `}` or `:` in it.
    #[error("it holds the reserved character `{0}`")]
    Reserved(char),
    /// A string longer than [`MAX_STRING`].
    #[error("it is longer than {MAX_STRING} bytes")]
    TooLong,
    /// A string that is not UTF-8.
    #[error("it is not UTF-8")]
    NotUtf8,
}

/// Why a packet cannot be put on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    /// No elements, or more than [`MAX_ELEMENTS`].
    #[error("a packet holds 1 to {MAX_ELEMENTS} elements")]
    ElementCount,
    /// Longer than [`MAX_DATAGRAM`].
    #[error("the packet would be longer than {MAX_DATAGRAM} bytes")]
    TooLong,
    /// A value or a name has no form on the wire.
    #[error("a value cannot be sent: {0}")]
    Value(#[from] ValueError),
    /// Discovery or encryption in a 1.0 packet.
    #[error("discovery and XTEA need protocol 1.1")]
    NeedsVersion1_1,
}
