//! Inventories: CSV, and Prometheus's target groups from files or from a service.

mod contents;
mod definition;
mod groups;
mod service;
mod sheet;
#[cfg(test)]
mod tests;

pub(in crate::master) use self::contents::{Contents, Finding};
pub(super) use self::definition::{Inventory, Listed, names_groups};
pub(in crate::master) use self::service::in_background;
pub(super) use self::sheet::{is_sheet, names_sheet};
