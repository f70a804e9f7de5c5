//! Inventories: CSV, and Prometheus's target groups from files or from a service.

mod contents;
mod cut;
mod definition;
mod files;
mod groups;
mod service;
mod sheet;
#[cfg(test)]
mod tests;

pub(in crate::master) use self::contents::{Contents, Finding};
pub(super) use self::definition::{Inventory, Listed, names_groups};
pub(super) use self::files::Snapshot;
pub(super) use self::sheet::is_sheet;
