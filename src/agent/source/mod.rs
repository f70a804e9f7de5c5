//! Keeps entries fed: one reader for each file or command, and a pick for each entry.

mod age;
mod error;
mod feeder;
mod feeds;
mod file;
mod follow;
mod lines;
mod pick;
mod poll;
mod readers;
mod trial;

pub(crate) use error::SourceError;
pub(super) use readers::Readers;
pub(crate) use trial::{Trial, try_sources};
