//! How long a live device on a sound network may go without a successful poll.

use std::time::Duration;

use super::agent::SLOWEST_SINK_MILLIS;
use super::fleet::{DeviceTable, FleetFiles};

/// For what was under way before all was well to run out of retries.
pub(super) const SETTLING: Duration = Duration::from_secs(120);
/// Three times over for new revisions: the statistics, the catalog's pages and the values.
const REQUESTS_PER_POLL: u32 = 3 * 6;

/// The devices at an address take turns, and a slow write may go before each of their requests.
pub(super) fn longest_wait(fleet: &FleetFiles, device: &DeviceTable) -> Duration {
    let neighbours = || fleet.devices.values().filter(|other| other.agent == device.agent);
    let gap = neighbours().map(|other| other.gap).max().unwrap_or_default();
    let turn = gap * 2 + Duration::from_millis(SLOWEST_SINK_MILLIS + 100);
    device.interval + neighbours().map(|_| turn * REQUESTS_PER_POLL).sum::<Duration>()
}
