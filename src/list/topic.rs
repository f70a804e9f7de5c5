//! How an entry travels over ULEP.

use std::ops::RangeInclusive;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Topic {
    pub(crate) number: u8,
    pub(crate) encoding: Encoding,
}

impl Topic {
    pub(super) const NUMBERS: RangeInclusive<u8> = 1..=63;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub(crate) enum Encoding {
    /// As in a MarathonTP packet.
    #[default]
    #[serde(rename = "text")]
    Text,
    #[serde(rename = "be")]
    BigEndian,
    #[serde(rename = "le")]
    LittleEndian,
}
