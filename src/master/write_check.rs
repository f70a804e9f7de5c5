//! Whether a write still means what its caller meant, since a reload may have come between.

use super::Endpoint;
use super::readings::{DeviceIndex, FleetState};
use crate::list::Entry;

pub(super) const OUTDATED: &str = "a reload has changed the device or the entry";

/// The index of the device `name`, if it still is at `endpoint` and has `entry`.
pub(super) fn find_unchanged(
    fleet_state: &FleetState,
    name: &str,
    endpoint: &Endpoint,
    entry: &Entry,
) -> Option<DeviceIndex> {
    fleet_state.find(name).filter(|&index| {
        fleet_state.device(index).endpoint == *endpoint
            && fleet_state.status(index).list.get(entry.index()) == Some(entry)
    })
}
