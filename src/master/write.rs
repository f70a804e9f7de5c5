//! A write through the master, to a device that is polled or has dialled in.

use std::time::Instant;

use tokio::sync::oneshot;

use crate::list::Entry;
use crate::wire::{Code, Value};

pub(crate) struct WriteOrder {
    pub(crate) entry: Entry,
    pub(crate) value: Value<'static>,
    /// The serial that its author was shown. A polled device that turns out to have another gets nothing.
    pub(crate) serial: Option<String>,
    /// If it has not left by then, it never does.
    pub(crate) deadline: Instant,
    /// Closed once the caller has gone, after which nothing is sent for it.
    pub(crate) done: oneshot::Sender<WriteOutcome>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum WriteOutcome {
    Answered(Code),
    /// It arrived, over a link that carries no verdict.
    Delivered,
    /// It may or may not have been applied.
    Unconfirmed(String),
    NotSent(String),
}
