//! Commands and file access, which may be slow or never return, and one limit on both.

mod command;
mod file;
mod limit;
mod runner;

pub(super) use file::read_capped;
pub(super) use limit::Lane;
pub(super) use runner::Io;
