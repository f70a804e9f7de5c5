//! Where the value of an entry comes from.

use crate::list::Position;
use crate::list::catalog::Match;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// The entry's own index, on a device without a catalog.
    Index,
    /// This entry of the device's catalog.
    Catalog(Position),
    Withheld(Withheld),
}

impl From<Match> for Source {
    fn from(found: Match) -> Self {
        match found {
            Match::Entry(position) => Self::Catalog(position),
            Match::NotFound => Self::Withheld(Withheld::NotFound),
            Match::Mismatch => Self::Withheld(Withheld::Mismatch),
        }
    }
}

/// Why an entry is neither read nor written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Withheld {
    #[error("the device has no such entry")]
    NotFound,
    #[error("the device has something else in its place")]
    Mismatch,
    #[error("its series is the master's or another entry's")]
    SeriesTaken,
    #[error("the master lacks the device's catalog")]
    NoCatalog,
    #[error("it has rows, which only polls carry")]
    NoRows,
}
