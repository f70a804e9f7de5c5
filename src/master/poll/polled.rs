//! What the poller keeps for each device.

use std::sync::Arc;

use super::in_progress::{Poll, PollId, Step};
use super::plan::Plan;
use super::schedule::{Phase, Tick};
use crate::client::TrafficClass;

pub(super) struct Polled {
    pub(super) phase: Phase,
    pub(super) plan: Arc<Plan>,
    /// The tick of the poll that gave its values, unless one has failed since.
    pub(super) last_good: Option<Tick>,
    pub(super) state: State,
}

#[derive(Default)]
pub(super) enum State {
    #[default]
    Idle,
    Resolving(Tick),
    Polling(Box<Poll>),
}

impl Polled {
    pub(super) fn class(&self) -> TrafficClass {
        if self.last_good.is_some() { TrafficClass::Live } else { TrafficClass::Probe }
    }

    /// Whether it has shown, since it was last silent, that it has the mark or has none.
    pub(super) fn is_identified(&self) -> bool {
        self.last_good.is_some()
            || matches!(&self.state, State::Polling(poll) if matches!(poll.step, Step::Values))
    }

    pub(super) fn take_poll(&mut self, id: PollId) -> Option<Box<Poll>> {
        match std::mem::take(&mut self.state) {
            State::Polling(poll) if poll.id == id => Some(poll),
            other => {
                self.state = other;
                None
            }
        }
    }
}
