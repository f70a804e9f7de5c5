//! What each of the poller's transactions is for.

use super::in_progress::PollId;
use crate::master::readings::DeviceIndex;

pub(super) enum Tag {
    Poll { index: DeviceIndex, id: PollId, packet: usize },
    Write(WriteId),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct WriteId(pub(super) u64);
