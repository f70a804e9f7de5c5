//! Why the master does without a device's catalog.

use std::time::Duration;

use crate::list::catalog::CatalogError;
use crate::master::fleet::CatalogSize;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}{remedy}", remedy = remedy(.0))]
    Unusable(#[from] CatalogError),
    #[error("all catalogs together would be over `max-total-{limit}` in [catalogs]")]
    NoRoom { limit: &'static str, needed: CatalogSize },
    #[error(
        "a page of the catalog has {bytes} bytes, and each but the last must have {least} or more"
    )]
    ShortPage { bytes: usize, least: usize },
    #[error("the catalog's pages do not add up to its revision")]
    Corrupt,
    #[error("the catalog changes faster than the master fetches it")]
    Churning,
}

impl Refusal {
    /// The room that would end it early.
    pub(super) const fn needed(&self) -> Option<CatalogSize> {
        if let Self::NoRoom { needed, .. } = self { Some(*needed) } else { None }
    }

    /// Until the same revision is fetched again.
    pub(super) const fn lasts(&self) -> Duration {
        match self {
            Self::Unusable(_) => Duration::from_secs(6 * 3600),
            Self::NoRoom { .. } | Self::ShortPage { .. } | Self::Corrupt | Self::Churning => {
                Duration::from_secs(600)
            }
        }
    }
}

const fn remedy(error: &CatalogError) -> &'static str {
    match error {
        CatalogError::TooLarge(..) => ", which [catalogs] sets",
        CatalogError::Malformed { .. } => "",
    }
}
