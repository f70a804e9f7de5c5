//! `/api/devices`: the fleet, a page at a time, and one device in full.

mod column;
mod details;
mod facets;
mod filter;
mod listing;
mod order;
mod selection;
mod shown;
mod summary;
#[cfg(test)]
mod tests;

pub(super) use self::details::details;
pub(super) use self::facets::facets;
pub(super) use self::listing::page;
pub(super) use self::selection::Selection;
