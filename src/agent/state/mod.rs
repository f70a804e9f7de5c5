//! What an agent knows at the moment.

mod counters;
mod device;
mod rows;
mod shared;
mod slot;
mod table;
mod warm_up;

#[cfg(test)]
pub(super) use counters::Count;
pub(super) use counters::Counters;
pub(crate) use device::Device;
pub(super) use rows::RowSet;
pub(super) use shared::SharedTable;
pub(crate) use table::Table;
pub(super) use warm_up::FirstAttempt;
