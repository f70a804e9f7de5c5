//! How an entry travels over ULEP.

use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Topic {
    pub(crate) number: u8,
    pub(crate) encoding: Encoding,
}

impl Topic {
    pub(super) const NUMBERS: RangeInclusive<u8> = 1..=63;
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
    pub(super) const NAMED: [(&str, Self); 3] =
        [("text", Self::Text), ("be", Self::BigEndian), ("le", Self::LittleEndian)];
}
