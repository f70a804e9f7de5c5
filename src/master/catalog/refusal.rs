//! Why the master does without a device's catalog.

use std::time::Duration;

use crate::list::catalog::CatalogError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}{remedy}", remedy = remedy(.0))]
    Unusable(#[from] CatalogError),
    #[error("all catalogs together would be over `max-total-{0}` in [catalogs]")]
    NoRoom(&'static str),
    #[error("the catalog's pages do not add up to its revision")]
    Corrupt,
    #[error("the catalog changes faster than the master fetches it")]
    Churning,
}

impl Refusal {
    /// Until the same revision is fetched again.
    pub(super) const fn lasts(&self) -> Duration {
        match self {
            Self::Unusable(_) => Duration::from_secs(6 * 3600),
            Self::NoRoom(_) | Self::Corrupt | Self::Churning => Duration::from_secs(600),
        }
    }
}

const fn remedy(error: &CatalogError) -> &'static str {
    match error {
        CatalogError::TooLarge(..) => ", which [catalogs] sets",
        CatalogError::Malformed { .. } => "",
    }
}
