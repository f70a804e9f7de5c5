//! What our agents have beyond MarathonTP: a catalog of their entries, and a read of many values.
//!
//! Only a device that shows the [`Mark`] is sent these requests.

mod answer;
mod key_needed;
mod request;
mod revision;
mod run;
#[cfg(test)]
mod tests;

pub(crate) use answer::{CatalogPage, LongRead};
pub(crate) use key_needed::KeyNeeded;
pub(crate) use request::Query;
pub(crate) use revision::{Mark, Revision};
pub(crate) use run::Run;
