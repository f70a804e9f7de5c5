//! Devices' catalogs, and what they make of the fleet's lists.

mod families;
mod layout;
mod plan;
mod store;

pub(crate) use self::families::{Form, Heading};
pub(super) use self::layout::Basis;
pub(crate) use self::layout::{EntryName, Layout, Layouts};
pub(super) use self::plan::{Item, Packet, Packing, Wanted, reserved_reads};
pub(crate) use self::plan::{Source, Withheld};
pub(super) use self::store::{Catalogs, Fetch, Fetched, Refusal};
