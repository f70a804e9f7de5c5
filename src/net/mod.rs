//! UDP sockets that receive and send in batches.

mod batch;
mod socket;
#[expect(unsafe_code, reason = "no safe wrapper sends a batch with a source address for each")]
mod sys;

pub(crate) use batch::{Inbox, Outbox, Route};
#[cfg(feature = "client")]
pub(crate) use socket::receive_until;
pub(crate) use socket::{Socket, receive};
