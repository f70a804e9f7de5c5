//! From a write's text to its sink, the disk and the table.

mod apply;
mod check;
mod error;
mod in_memory;
mod queue;
pub(super) mod restore;
mod scheduler;
mod sink;
mod store;

pub(super) use apply::{WriteApplier, WriteHook};
pub(super) use check::Arrival;
pub(crate) use check::CheckedWrite;
pub(super) use error::{WriteError, WriteResult, code_of};
pub(crate) use in_memory::respond_in_memory;
pub(super) use scheduler::{Done, OnDone, Step, Submission, WriteScheduler};
pub(super) use store::Store;
