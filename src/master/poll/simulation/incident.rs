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
    /// It stands still, as under SIGSTOP.
    MasterPause,
    AgentReload,
    RowsChange,
    /// It is back in a moment, or after minutes.
    AgentCrash,
    /// Likewise, but another device takes its place.
    DeviceSwap,
}

impl Incident {
    pub(super) const ALL: [Self; 10] = [
        Self::Inspection,
        Self::Write,
        Self::WriteBurst,
        Self::MasterReload,
        Self::MasterRestart,
        Self::MasterPause,
        Self::AgentReload,
        Self::RowsChange,
        Self::AgentCrash,
        Self::DeviceSwap,
    ];

    pub(super) fn time_to_next(self, random: &mut Rng) -> Duration {
        let mean_seconds = match self {
            Self::Write | Self::RowsChange => 1,
            Self::Inspection => 2,
            Self::AgentReload => 20,
            Self::AgentCrash | Self::DeviceSwap => 40,
            Self::MasterReload => 40,
            Self::WriteBurst => 100,
            Self::MasterRestart | Self::MasterPause => 900,
        };
        any_millis(random, 0..2000 * mean_seconds)
    }
}
