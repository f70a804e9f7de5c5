//! Exchange lists: the one file that tells an agent what to serve and a master what to poll.
//!
//! ```
//! use marathontp::list::ExchangeList;
//! use marathontp::wire::{Index, Type};
//!
//! let list = ExchangeList::parse("tank", r#"
//!     [[entry]]
//!     index = 100
//!     name = "level"
//!     type = "double"
//! "#)?;
//! let level = list.by_name("level").expect("it is listed");
//! assert_eq!((level.index(), level.ty()), (Index(100), Type::Double));
//! # Ok::<(), marathontp::FileError>(())
//! ```

pub(crate) mod advice;
mod binding;
pub(crate) mod catalog;
mod check;
mod entry;
mod exchange_list;
mod file;
mod includes;
mod labels;
mod load;
mod named;
pub(crate) mod reserved;
pub(crate) mod series;
#[cfg(test)]
mod tests;
mod topic;

pub(crate) use binding::{
    Baud, Binding, BuiltIn, Input, Locator, PathPattern, Pick, Pointer, Program, ReadMode,
    Resource, Rows, Scaling, Sink, Source, SourceReader, TextPattern, Valid,
};
pub(crate) use entry::is_less;
pub use entry::{Access, Entry, Kind, Misfit};
pub use exchange_list::ExchangeList;
pub(crate) use exchange_list::{Identifier, Position};
pub(crate) use labels::EntryLabels;
pub(crate) use named::Named;
pub(crate) use topic::{Encoding, Topic};
