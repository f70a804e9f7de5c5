//! Where the value of an entry comes from.

use crate::list::Position;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// The entry's own index, on a device without a catalog.
    Index,
    /// This entry of the device's catalog.
    Catalog(Position),
    Withheld(Withheld),
}

/// Why an entry is neither read nor written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Withheld {
    #[error("the device has no such entry")]
    NotFound,
    #[error("the device's catalog has something else in its place")]
    Mismatch,
    #[error("its series is the master's or another entry's")]
    SeriesTaken,
    #[error("the master lacks the device's catalog")]
    NoCatalog,
}
