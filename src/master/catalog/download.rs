//! One device's catalog, as far as it has arrived.

use super::Refusal;
use super::usage::Charge;
use crate::list::catalog::CatalogError;
use crate::master::fleet::{CatalogLimits, CatalogSize};
use crate::wire::extension::{CatalogPage, Query, Revision};

/// Of a page before the last. It bounds the requests that a catalog takes.
const SHORTEST_PAGE: usize = 64;

pub(crate) struct Download {
    pub(crate) revision: Revision,
    pub(super) text: Vec<u8>,
    pub(super) charge: Charge,
}

impl Download {
    pub(crate) fn next_query(&self) -> Query {
        Query::CatalogPage { offset: self.text.len().try_into().unwrap_or(u32::MAX) }
    }

    /// Adds the answer to the [next query](Self::next_query). Says whether the text is now whole,
    /// and has the revision's hash.
    pub(super) fn add(
        &mut self,
        page: &CatalogPage<'_>,
        limits: &CatalogLimits,
    ) -> Result<bool, Refusal> {
        let (length, bytes) = (page.length as usize, self.text.len() + page.text.len());
        if length > limits.each.bytes {
            return Err(CatalogError::TooLarge(limits.each.bytes, "bytes").into());
        }
        if bytes > length || (bytes < length && page.text.len() < SHORTEST_PAGE) {
            return Err(Refusal::Corrupt);
        }
        self.charge.resize(CatalogSize { bytes, ..CatalogSize::default() }, limits.total)?;
        self.text.extend_from_slice(page.text);
        if bytes == length && Revision::of(&self.text) != self.revision {
            return Err(Refusal::Corrupt);
        }
        Ok(bytes == length)
    }
}
