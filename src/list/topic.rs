//! How an entry travels over ULEP.

use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Topic {
    pub(crate) number: u8,
    pub(crate) encoding: Encoding,
}

impl Topic {
    pub(crate) const NUMBERS: RangeInclusive<u8> = 1..=63;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// As in a MarathonTP packet.
    #[default]
    Text,
    BigEndian,
    LittleEndian,
}

impl Encoding {
    pub(super) const ALL: [Self; 3] = [Self::Text, Self::BigEndian, Self::LittleEndian];

    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::BigEndian => "be",
            Self::LittleEndian => "le",
        }
    }
}
