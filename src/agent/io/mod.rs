//! Commands and file access, which may be slow or never return, and the limits on both.

mod command;
mod limit;
mod mountinfo;
mod process;
mod runner;
mod serial;
mod stream;
mod wildcard;
mod workers;

pub(super) use command::Exit;
pub(super) use limit::{Pool, read_capped};
pub(super) use mountinfo::Mount;
pub(super) use runner::{Io, remedy_for_refusal};
pub(super) use stream::{Received, SourceStream};
pub(super) use wildcard::Search;
