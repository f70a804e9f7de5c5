//! The master's end of the links on which devices dial in.

mod acceptor;
mod descriptors;
mod device_connection;
mod error;
mod host;
mod pending_write;
mod telemetry;
#[cfg(test)]
pub(super) mod testing;

pub(crate) use acceptor::serve;
pub(crate) use descriptors::Descriptors;
pub(super) use error::LoginError;
pub(crate) use host::Host;
pub(super) use host::Unlisted;
pub(super) use pending_write::{Departure, PendingWrite};
