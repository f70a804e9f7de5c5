//! What the poller keeps for each device.

use std::sync::Arc;

use super::in_progress::{Poll, PollId, Step};
use super::plan::Plan;
use super::schedule::{Phase, Tick};
use crate::client::{Session, TrafficClass};

/// For so many intervals a device keeps values that no poll has renewed, after a change or a dropped poll.
pub(super) const LONGEST_CARRIED: u32 = 2;

pub(super) struct Polled {
    pub(super) phase: Phase,
    pub(super) plan: Arc<Plan>,
    pub(super) standing: Standing,
    /// It is asked for the mark, and has never said whether it has one.
    pub(super) may_hide_catalog: bool,
    pub(super) state: State,
    pub(super) session: Option<Session>,
}

/// What vouches for a device's values.
#[derive(Clone, Copy)]
pub(super) enum Standing {
    /// It is new, its last poll failed, or it has gained or lost its mark.
    Unproven,
    /// A reload changed it at this tick, and no poll has ended since.
    Changed(Tick),
    /// The poll of this tick gave them.
    Answered(Tick),
}

#[derive(Default)]
pub(super) enum State {
    #[default]
    Idle,
    Resolving(Tick),
    Polling(Box<Poll>),
}

impl Polled {
    pub(super) fn last_good(&self) -> Option<Tick> {
        match self.standing {
            Standing::Answered(tick) => Some(tick),
            Standing::Unproven | Standing::Changed(_) => None,
        }
    }

    pub(super) fn class(&self) -> TrafficClass {
        if self.last_good().is_some() { TrafficClass::Live } else { TrafficClass::Probe }
    }

    /// Whether it has shown, since it was last silent, that it has the mark or has none.
    pub(super) fn is_identified(&self) -> bool {
        self.last_good().is_some()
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
