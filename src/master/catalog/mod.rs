//! Devices' catalogs, and what they make of the fleet's lists.

mod families;
mod headings;
mod layout;
mod plan;
mod source;
mod store;

pub(crate) use self::families::Form;
pub(crate) use self::headings::Heading;
pub(super) use self::layout::Basis;
pub(crate) use self::layout::{EntryName, Layout, Layouts};
pub(super) use self::plan::{Item, Packet, Packing, Wanted, reserved_reads};
pub(crate) use self::source::{Source, Withheld};
pub(super) use self::store::{Catalogs, Fetch, Fetched, Refusal};
