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
        if bytes > length {
            return Err(Refusal::Corrupt);
        }
        if bytes < length && page.text.len() < SHORTEST_PAGE {
            return Err(Refusal::ShortPage { bytes: page.text.len(), least: SHORTEST_PAGE });
        }
        self.charge.resize(CatalogSize { bytes, ..CatalogSize::default() }, limits.total)?;
        self.text.extend_from_slice(page.text);
        if bytes == length && Revision::of(&self.text) != self.revision {
            return Err(Refusal::Corrupt);
        }
        Ok(bytes == length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::master::catalog::usage::Usage;

    #[test]
    fn a_short_page_is_refused_with_the_minimum_unless_it_is_the_last() {
        let text = [b'a'; 65];
        let revision = Revision::of(&text);
        let mut download =
            Download { revision, text: Vec::new(), charge: Usage::default().empty_charge() };
        let mut add = |offset, bytes| {
            let page = CatalogPage { revision, length: 65, offset, text: &text[..bytes] };
            download.add(&page, &CatalogLimits::default())
        };
        let message = add(0, 63).unwrap_err().to_string();
        assert!(message.contains("63 bytes") && message.contains("64 or more"), "{message}");
        assert_eq!([add(0, 64), add(64, 1)], [Ok(false), Ok(true)]);
    }
}
