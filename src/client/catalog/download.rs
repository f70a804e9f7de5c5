//! Joins pages into a catalog, for the tools and the master. It does no I/O.

use crate::list::ExchangeList;
use crate::list::catalog::{CatalogError, decode};
use crate::wire::extension::{CatalogPage, Query, Revision};

/// Of a page before the last. It bounds the requests that a catalog takes.
const SHORTEST_PAGE: usize = 64;

/// A device's list, checked against its hash.
#[derive(Debug)]
pub(crate) struct DeviceCatalog {
    pub(crate) revision: Revision,
    pub(crate) list: ExchangeList,
    /// As the limits count it.
    pub(crate) size: usize,
}

pub(crate) struct Download {
    limit: usize,
    /// Of the pages so far.
    revision: Option<Revision>,
    text: Vec<u8>,
}

pub(crate) enum Progress {
    Incomplete,
    /// The device's catalog has changed, so the pages so far are of no use.
    OtherRevision,
    Complete(Box<DeviceCatalog>),
}

impl Download {
    /// Of a catalog whose size is `limit` at most.
    pub(crate) const fn new(limit: usize) -> Self {
        Self { limit, revision: None, text: Vec::new() }
    }

    pub(crate) const fn bytes_held(&self) -> usize {
        self.text.len()
    }

    pub(crate) fn query(&self) -> Query {
        Query::CatalogPage { offset: self.text.len().try_into().unwrap_or(u32::MAX) }
    }

    /// Takes the answer to [`query`](Self::query).
    pub(crate) fn take(&mut self, page: &CatalogPage<'_>) -> Result<Progress, CatalogError> {
        if *self.revision.get_or_insert(page.revision) != page.revision {
            return Ok(Progress::OtherRevision);
        }
        let (length, held) = (page.length as usize, self.text.len() + page.text.len());
        if length > self.limit {
            return Err(CatalogError::TooLarge(self.limit));
        }
        if held > length || page.offset as usize != self.text.len() {
            return Err(CatalogError::Corrupt);
        }
        if held < length && page.text.len() < SHORTEST_PAGE {
            return Err(CatalogError::ShortPage(page.text.len(), SHORTEST_PAGE));
        }
        self.text.extend_from_slice(page.text);
        if held < length {
            return Ok(Progress::Incomplete);
        }
        if Revision::of(&self.text) != page.revision {
            return Err(CatalogError::Corrupt);
        }
        let (list, size) = decode(&self.text, self.limit)?;
        Ok(Progress::Complete(Box::new(DeviceCatalog { revision: page.revision, list, size })))
    }
}
