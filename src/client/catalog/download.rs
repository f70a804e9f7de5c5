//! Joins pages into a catalog. It does no I/O.

use super::failure::{CatalogFailure, REVISIONS_TRIED};
use crate::list::ExchangeList;
use crate::list::catalog::{CatalogError, Limits, decode};
use crate::wire::extension::{CatalogPage, Query, Revision};

/// A device's list, checked against its hash.
#[derive(Debug)]
pub(crate) struct DeviceCatalog {
    pub(crate) revision: Revision,
    pub(crate) list: ExchangeList,
}

#[derive(Default)]
pub(super) struct Download {
    /// Of the pages so far.
    revision: Option<Revision>,
    text: Vec<u8>,
    restarts: usize,
}

impl Download {
    pub(super) fn query(&self) -> Query {
        Query::CatalogPage { offset: self.text.len().try_into().unwrap_or(u32::MAX) }
    }

    /// Takes the answer to [`query`](Self::query). `None` while pages are missing.
    pub(super) fn take(
        &mut self,
        page: CatalogPage<'_>,
    ) -> Result<Option<DeviceCatalog>, CatalogFailure> {
        let (limits, length) = (Limits::WIDEST, page.length as usize);
        if length > limits.bytes {
            return Err(CatalogError::TooLarge(limits.bytes, "bytes").into());
        }
        if *self.revision.get_or_insert(page.revision) != page.revision {
            *self = Self { restarts: self.restarts + 1, ..Self::default() };
            return if self.restarts < REVISIONS_TRIED {
                Ok(None)
            } else {
                Err(CatalogFailure::Unsettled)
            };
        }
        if page.text.is_empty() || self.text.len() + page.text.len() > length {
            return Err(CatalogFailure::Faulty(
                "its catalog's pages do not add up to their length",
            ));
        }
        self.text.extend_from_slice(page.text);
        if self.text.len() < length {
            return Ok(None);
        }
        if Revision::of(&self.text) != page.revision {
            return Err(CatalogFailure::Faulty("its catalog does not match its hash"));
        }
        let (list, _) = decode(&self.text, limits)?;
        Ok(Some(DeviceCatalog { revision: page.revision, list }))
    }
}
