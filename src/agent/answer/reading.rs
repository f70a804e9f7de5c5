//! What a read is told: one element, a page of the catalog, or many values at once.

use std::time::Instant;

use super::resolve::resolve;
use crate::agent::state::{Counters, Device};
use crate::list::catalog::Catalog;
use crate::wire::extension::{CatalogPage, LongRead, Mark, Query, Run};
use crate::wire::{Code, Element, Index, NoValue, Reading, Value, Version};

pub(super) fn read<'d>(
    device: &'d impl Device,
    counters: &Counters,
    run: Run,
    element: Element<'_>,
    version: Version,
    now: Instant,
) -> Reading<'d> {
    const NOT_FOUND: NoValue = NoValue::Code(Code::NOT_FOUND);
    let list = device.list();
    let index = resolve(list, element, version).map_err(|error| NoValue::Code(error.code()))?;
    Ok(match index {
        Index::PING => Value::Boolean(true),
        Index::SERIAL => device.serial().into(),
        Index::IDENTIFIER => list.identifier().into(),
        Index::SENT => counters.sent.value(),
        Index::RECEIVED => counters.received.value(),
        Index::FAILED => counters.failed.value(),
        Index::RETRIED => counters.retried.value(),
        Index::SUCCESSFUL_PER_SECOND => counters.answers_in_last_second(now).into(),
        Run::INDEX if device.catalog().is_some() => run.value(),
        Mark::INDEX => device.catalog().ok_or(NOT_FOUND)?.mark.as_str().into(),
        _ => device.exact_value(index, now).ok_or(NOT_FOUND)?.into_plain(),
    })
}

/// Appends the answer's payload.
pub(super) fn answer_query(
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
