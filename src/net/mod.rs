//! Sockets: UDP in batches, TCP listeners, and the addresses of peers.

mod address;
mod batch;
mod crowd;
mod socket;
#[expect(unsafe_code, reason = "no safe wrapper sends a batch with a source address for each")]
mod sys;
mod tcp;

pub(crate) use address::Address;
pub(crate) use batch::{Inbox, Outbox, Route};
pub(crate) use crowd::{Crowd, Place};
pub(crate) use socket::{Socket, receive, receive_until};
pub(crate) use tcp::Listener;
