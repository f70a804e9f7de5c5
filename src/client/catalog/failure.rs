//! Why a catalog, or the values under it, cannot be had.

use super::long_read::Miscounted;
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
    #[error(transparent)]
    Miscounted(#[from] Miscounted),
    /// The transactions match an answer's command to its request's, so this is never seen.
    #[error("the device answered another command")]
    OtherCommand,
    #[error("the device's catalog changed during each of {REVISIONS_TRIED} tries")]
    Unsettled,
}
