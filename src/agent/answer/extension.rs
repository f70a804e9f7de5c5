//! The answers to the catalog's two commands.

use std::time::Instant;

use crate::agent::state::Device;
use crate::list::catalog::Catalog;
use crate::wire::extension::{CatalogPage, LongRead, Query};

/// Appends the answer's payload.
pub(super) fn answer(
    query: Query,
    catalog: &Catalog,
    device: &impl Device,
    now: Instant,
    out: &mut Vec<u8>,
) {
    match query {
        Query::CatalogPage { offset } => {
            CatalogPage::write(catalog.revision, catalog.text.as_bytes(), offset, out)
        }
        Query::LongRead { first, last } => {
            let from_first =
                &catalog.indices[catalog.indices.partition_point(|&index| index < first)..];
            let asked = from_first.iter().take_while(|&&index| index <= last);
            LongRead::write(
                catalog.revision,
                first,
                asked.map(|&index| device.exact_value(index, now)),
                out,
            );
        }
    }
}
