//! Commands and file access, which may be slow or never return.

pub(super) mod command;
mod file;

pub(super) use file::FileThreads;
