//! What keeps happening to a fleet, and how often.

use std::time::Duration;

use fastrand::Rng;

use super::timeline::any_millis;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Incident {
    /// Checks the readings and the queues.
    Inspection,
    Write,
    /// More writes to one device than may wait.
    WriteBurst,
    MasterReload,
    MasterRestart,
    AgentReload,
    RowsChange,
    /// It is back in a moment, or after minutes.
    AgentCrash,
}

impl Incident {
    pub(super) const ALL: [Self; 8] = [
        Self::Inspection,
        Self::Write,
        Self::WriteBurst,
        Self::MasterReload,
        Self::MasterRestart,
        Self::AgentReload,
        Self::RowsChange,
        Self::AgentCrash,
    ];

    pub(super) fn time_to_next(self, random: &mut Rng) -> Duration {
        let mean_seconds = match self {
            Self::Write | Self::RowsChange => 1,
            Self::Inspection => 2,
            Self::AgentReload => 20,
            Self::AgentCrash => 30,
            Self::MasterReload => 40,
            Self::WriteBurst => 100,
            Self::MasterRestart => 400,
        };
        any_millis(random, 0..2000 * mean_seconds)
    }
}
