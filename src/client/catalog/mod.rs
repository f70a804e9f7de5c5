//! What a client can do with a device that describes itself.

mod download;
mod failure;
mod long_read;
mod requests;
#[cfg(test)]
mod tests;

pub(crate) use self::download::{DeviceCatalog, Download, Progress};
pub(crate) use self::failure::{CatalogFailure, REVISIONS_TRIED};
pub(crate) use self::long_read::{Miscounted, long_query, long_readings};
