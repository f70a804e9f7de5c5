//! Sockets: UDP in batches, TCP with or without TLS, and the addresses of peers.

mod address;
mod batch;
mod connect;
mod connection_limit;
mod shared_socket;
mod socket;
mod stream;
#[expect(unsafe_code, reason = "no safe wrapper sends a batch with a source address for each")]
mod sys;
mod tcp;
#[cfg_attr(not(any(feature = "https", feature = "iot-tls")), path = "no_tls.rs")]
mod tls;

pub(crate) use address::{Address, AddressError};
pub(crate) use batch::{BATCH, Inbox, Outbox, Route};
pub(crate) use connect::{accept, dial};
pub(crate) use connection_limit::{ConnectionLimit, ConnectionSlot};
pub(crate) use shared_socket::SharedSocket;
pub(crate) use socket::{Socket, receive, receive_until};
pub(crate) use stream::Stream;
pub(crate) use sys::time_since_sending;
pub(crate) use tcp::Listener;
pub(crate) use tls::{Identity, TlsClient, TlsServer, is_certificate_refusal};
