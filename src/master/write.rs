//! A write through the master, to a device that is polled or has dialled in.

use std::time::Instant;

use tokio::sync::oneshot;

use super::fleet::{Device, DeviceId, Endpoint};
use super::readings::Instance;
use crate::list::Entry;
use crate::wire::{Code, Value};

/// A device as the author of a write knew it.
pub(crate) struct Recipient {
    pub(crate) id: DeviceId,
    pub(crate) device: Device,
    /// If the author was shown it. A device that turns out to be another gets nothing.
    pub(crate) instance: Option<Instance>,
}

pub(crate) struct WriteOrder {
    pub(crate) entry: Entry,
    pub(crate) value: Value<'static>,
    /// These two are its [`Recipient`]'s.
    pub(crate) endpoint: Endpoint,
    pub(crate) instance: Option<Instance>,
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

impl WriteOrder {
    /// Tells the caller, if that is still there.
    pub(crate) fn end(self, outcome: WriteOutcome) {
        let _ = self.done.send(outcome);
    }
}

impl WriteOutcome {
    pub(crate) fn unconfirmed(reason: impl ToString) -> Self {
        Self::Unconfirmed(reason.to_string())
    }

    pub(crate) fn not_sent(reason: impl ToString) -> Self {
        Self::NotSent(reason.to_string())
    }
}
