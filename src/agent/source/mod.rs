//! Keeps entries fed: one reader for each file or command, and a pick for each entry.

mod age;
mod builtin;
mod error;
mod feeder;
mod feeds;
mod follow;
#[cfg(any(test, feature = "unstable-internals"))]
#[cfg(all(feature = "ulep", feature = "iot", feature = "utp"))]
mod in_memory;
mod item;
mod lines;
mod log;
mod pick;
mod poll;
mod readers;
mod round;
mod sample;
mod trial;

pub(crate) use error::SourceError;
#[cfg(any(test, feature = "unstable-internals"))]
#[cfg(all(feature = "ulep", feature = "iot", feature = "utp"))]
pub(crate) use in_memory::InMemorySource;
pub(super) use readers::Readers;
pub(crate) use trial::{Trial, try_sources};
