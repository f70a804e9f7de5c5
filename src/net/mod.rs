//! UDP sockets that receive and send in batches, and the addresses that they talk to.

mod address;
mod batch;
mod socket;
#[expect(unsafe_code, reason = "no safe wrapper sends a batch with a source address for each")]
mod sys;
mod tcp;

pub(crate) use address::Address;
pub(crate) use batch::{Inbox, Outbox, Route};
pub(crate) use socket::receive_until;
pub(crate) use socket::{Socket, receive};
pub(crate) use tcp::Listener;
