//! Devices' catalogs: fetching and keeping them, and what they make of the fleet's lists.

mod download;
mod families;
mod fetched;
mod headings;
mod layout;
mod layouts;
mod refusal;
mod source;
mod store;
mod turns;
mod usage;

pub(super) use self::download::Download;
pub(crate) use self::families::Form;
pub(crate) use self::headings::Heading;
pub(super) use self::layout::Basis;
pub(crate) use self::layout::{EntryName, Layout};
pub(crate) use self::layouts::Layouts;
pub(super) use self::refusal::Refusal;
pub(crate) use self::source::{Source, Withheld};
pub(super) use self::store::Store;
pub(super) use self::turns::Turns;
