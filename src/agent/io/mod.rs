//! Commands and file access, which may be slow or never return, and one limit on both.

mod command;
mod file;
mod in_kernel;
mod limit;
mod mountinfo;
mod process;
mod procfs;
mod runner;
pub(super) mod sandbox;
mod serial;
mod stream;
mod wildcard;
mod workers;

pub(super) use command::Exit;
pub(super) use file::read_capped;
pub(super) use in_kernel::never_blocks;
pub(super) use limit::Lane;
pub(super) use mountinfo::Mount;
pub(super) use procfs::OpenFiles;
pub(super) use runner::Io;
pub(super) use stream::{Received, Stream};
pub(super) use wildcard::Search;
