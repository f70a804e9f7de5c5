//! Long reads of some of a catalog's entries, for the tools and the master. They do no I/O.

use crate::list::{ExchangeList, Position};
use crate::wire::extension::{LongRead, Query};
use crate::wire::{Index, Reading};

/// The values in it cannot be told apart, so none is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the device's long read has no value, or more than were asked for")]
pub(crate) struct Miscounted;

/// The query that spans `wanted`, which are rising positions in `catalog`. With none, its answer
/// still has the revision.
pub(crate) fn long_query(catalog: &ExchangeList, wanted: &[Position]) -> Query {
    let [first, last] = [wanted.first(), wanted.last()]
        .map(|end| end.map_or(Index::PING, |&end| catalog.at(end).index()));
    Query::LongRead { first, last }
}

/// The readings of the first few of `wanted`, from the answer to their [`long_query`]. It must have
/// the revision of `catalog`.
pub(crate) fn long_readings<'a>(
    catalog: &ExchangeList,
    wanted: &[Position],
    answer: LongRead<'a>,
) -> Result<impl Iterator<Item = Reading<'a>>, Miscounted> {
    let span = wanted.first().zip(wanted.last()).map_or(0..0, |(first, last)| first.0..last.0 + 1);
    if !(span.len().min(1)..=span.len()).contains(&answer.fields().count()) {
        return Err(Miscounted);
    }
    let mut wanted = wanted.iter().peekable();
    Ok(span.zip(answer.fields()).filter_map(move |(at, field)| {
        let &position = wanted.next_if_eq(&&Position(at))?;
        Some(LongRead::reading(field, catalog.at(position).ty()))
    }))
}
