//! Why a catalog, or the values under it, cannot be had.

use crate::client::Error;
use crate::list::catalog::CatalogError;

/// A fetch or a read starts again when the revision changes, and is made this often in all.
pub(crate) const REVISIONS_TRIED: usize = 5;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CatalogFailure {
    #[error(transparent)]
    Request(#[from] Error),
    #[error(transparent)]
    Unusable(#[from] CatalogError),
    #[error("the device is at fault: {0}")]
    Faulty(&'static str),
    #[error("the device's catalog changed during each of {REVISIONS_TRIED} tries")]
    Unsettled,
}
