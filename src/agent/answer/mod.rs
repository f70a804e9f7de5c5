//! Decides what a datagram gets for an answer. It is handed bytes and the time, and does no I/O.

mod access;
mod extension;
mod rate_limit;
mod replays;
mod requester;
mod responder;

pub(crate) use access::Rules;
pub(super) use access::WriteRights;
pub use access::{Network, NetworkError};
pub(crate) use rate_limit::RateLimit;
pub(super) use requester::Requester;
pub(super) use responder::{DropReason, RawWrite, Unresolved};
pub(crate) use responder::{Outcome, PendingAnswer, Request, Responder};
