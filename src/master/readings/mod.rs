//! The latest readings: written by the poller and the links, read by the exporters.

mod fleet_state;
mod presence;
mod rtt_history;
mod status;
mod update;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub(crate) use self::fleet_state::{DeviceIndex, FleetState};
use self::presence::Line;
pub(crate) use self::presence::Presence;
pub(crate) use self::rtt_history::{PollTiming, RttHistory};
pub(crate) use self::status::{
    Counts, EntryError, Health, Identity, Slot, Statistic, Status, slot_for,
};
pub(crate) use self::update::{Now, Observer, StatusChange, Update};
use super::Fleet;
use crate::process::throttle::LogThrottle;

pub(crate) struct Readings {
    fleet_state: RwLock<Arc<FleetState>>,
}

/// Who hears of changes.
struct Audience {
    observer: Option<Arc<dyn Observer>>,
    log: Mutex<LogThrottle>,
}

impl Readings {
    pub(crate) fn new(fleet: Fleet, observer: Option<Arc<dyn Observer>>) -> Self {
        // A site that fails is logged whole; a fleet that flaps is not.
        let log = Mutex::new(LogThrottle::new(200, Duration::from_secs(1)));
        Self {
            fleet_state: RwLock::new(Arc::new(FleetState::new(
                fleet,
                Arc::new(Audience { observer, log }),
            ))),
        }
    }

    /// The fleet state of the moment. After a reload, it gets no more updates.
    pub(crate) fn fleet_state(&self) -> Arc<FleetState> {
        Arc::clone(&self.fleet_state.read())
    }

    /// Changes to `fleet`. Gives, by old index, the new index of each device that is unchanged.
    pub(super) fn reload(&self, now: Now, fleet: Fleet) -> Vec<Option<DeviceIndex>> {
        let mut fleet_state = self.fleet_state.write();
        let (successor, new_indices) = fleet_state.succeeded_by(fleet);
        fleet_state.announce_losses(now, &successor, &new_indices);
        *fleet_state = Arc::new(successor);
        new_indices
    }
}
