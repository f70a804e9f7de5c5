//! Whether a write still means what its caller meant, since a reload or a new catalog may have come between.

use super::Endpoint;
use super::readings::{DeviceIndex, FleetState};
use crate::list::Entry;

pub(super) const OUTDATED: &str = "the device or the entry has changed since it was ordered";

/// The index of the device `name`, if it still is at `endpoint` and has `entry`.
pub(super) fn find_unchanged(
    fleet_state: &FleetState,
    name: &str,
    endpoint: &Endpoint,
    entry: &Entry,
) -> Option<DeviceIndex> {
    fleet_state.find(name).filter(|&index| {
        let list = &fleet_state.status(index).layout.list;
        fleet_state.device(index).endpoint == *endpoint
            && list.namesake(entry).is_some_and(|position| list.at(position) == entry)
    })
}
