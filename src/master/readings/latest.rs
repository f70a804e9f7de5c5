//! The fleet state of the moment, which a reload replaces.

use std::sync::Arc;

use parking_lot::RwLock;

use super::notifier::Notifier;
use super::{DeviceIndex, FleetState, Now, Observer};
use crate::master::Fleet;

pub(crate) struct Readings {
    pub(super) fleet_state: RwLock<Arc<FleetState>>,
}

impl Readings {
    pub(crate) fn new(fleet: Fleet, observer: Option<Arc<dyn Observer>>) -> Self {
        let fleet_state = FleetState::new(fleet, Arc::new(Notifier::new(observer)));
        Self { fleet_state: RwLock::new(Arc::new(fleet_state)) }
    }

    /// The fleet state of the moment. After a reload, it gets no more updates.
    pub(crate) fn fleet_state(&self) -> Arc<FleetState> {
        Arc::clone(&self.fleet_state.read())
    }

    /// Changes to `fleet`. Gives, by old index, the new index of each device that is unchanged.
    pub(crate) fn reload(&self, now: Now, mut fleet: Fleet) -> Vec<Option<DeviceIndex>> {
        let mut fleet_state = self.fleet_state.write();
        fleet.share_lists_with(&fleet_state.fleet);
        let (successor, new_indices) = fleet_state.succeeded_by(fleet);
        fleet_state.announce_losses(now, &successor, &new_indices);
        // Those that go on have moved to the successor.
        fleet_state.end_connections();
        *fleet_state = Arc::new(successor);
        new_indices
    }
}
