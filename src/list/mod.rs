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
mod load;
mod named;
mod pick;
pub(crate) mod reserved;
pub(crate) mod series;
#[cfg(test)]
mod tests;

pub(crate) use binding::{
    Baud, Binding, BuiltIn, Input, PathPattern, Program, ReadMode, Resource, Rows, Sink, Source,
    SourceReader,
};
pub use entry::{Access, Entry, Kind, Misfit};
pub(crate) use entry::{Encoding, EntryLabels, Topic, is_less};
pub use exchange_list::ExchangeList;
pub(crate) use exchange_list::{Identifier, Position};
pub(crate) use named::Named;
pub(crate) use pick::{Locator, Pick, Pointer, Scaling, TextPattern, Valid};
