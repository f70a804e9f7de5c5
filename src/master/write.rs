//! A write through the master, to a device that is polled or has dialled in.

use std::time::Instant;

use tokio::sync::oneshot;

use super::fleet::{Device, DeviceId, Endpoint};
use super::readings::Instance;
use crate::list::Entry;
use crate::wire::{Code, Value};

/// The target of a write, as the caller saw it when making the request.
pub(crate) struct Recipient {
    pub(crate) id: DeviceId,
    pub(crate) device: Device,
    /// The instance that the caller saw, if any. If the device is now another, nothing is sent.
    pub(crate) instance: Option<Instance>,
}

pub(crate) struct WriteOrder {
    pub(crate) entry: Entry,
    pub(crate) value: Value<'static>,
    /// `endpoint` and `instance` are copied from the write's [`Recipient`].
    pub(crate) endpoint: Endpoint,
    pub(crate) instance: Option<Instance>,
    /// A write that has not been sent by this time is never sent.
    pub(crate) deadline: Instant,
    /// Receives the outcome. Once the caller drops its end, nothing more is sent for this write.
    pub(crate) done: oneshot::Sender<WriteOutcome>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum WriteOutcome {
    Answered(Code),
    /// The write reached the device, over a link that returns no result code.
    Delivered,
    /// The write may or may not have been applied.
    Unconfirmed(String),
    NotSent(String),
}

impl WriteOrder {
    /// Whether the write may no longer be sent: its deadline has passed, or its caller has gone.
    pub(crate) fn is_stale(&self, now: Instant) -> bool {
        self.deadline <= now || self.done.is_closed()
    }

    /// Sends the outcome to the caller, unless the caller has stopped waiting.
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
