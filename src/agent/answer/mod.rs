//! Decides what a datagram gets for an answer. It is handed bytes and the time, and does no I/O.

mod access;
mod drop_reason;
mod rate_limit;
mod raw_write;
mod reading;
mod replays;
mod requester;
mod resolve;
mod responder;

pub(super) use access::WriteRights;
pub(crate) use access::{Keys, LOOPBACK, Rules};
pub use access::{Network, NetworkError};
pub(super) use drop_reason::DropReason;
pub(crate) use rate_limit::RateLimit;
pub(super) use raw_write::RawWrite;
pub(super) use requester::Requester;
pub(super) use resolve::Unresolved;
pub(crate) use responder::{Outcome, PendingAnswer, Request, Responder};
