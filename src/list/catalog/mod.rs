//! A catalog: a list as its agent serves it, with rows filled in and no word of paths or commands.
//!
//! It is ASCII text that a packet can hold. Each record ends with `;`, and is URL-encoded:
//!
//! ```text
//! identifier=host;index=100&name=received&type=Lo&label.interface=eth0;index=101&label.interface=eth1;
//! ```

mod decode;
mod encode;
mod guard;
mod matching;
#[cfg(test)]
mod tests;

pub(crate) use decode::{CatalogError, decode};
pub(crate) use encode::Catalog;
pub(crate) use guard::{GUARD_IGNORED, guard_holds, was_guard_ignored, write_guard};
pub(crate) use matching::{Match, Matcher, other_identifier};
