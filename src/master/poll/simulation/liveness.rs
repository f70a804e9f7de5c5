//! How long a live device on a sound network may go without a successful poll.

use std::time::Duration;

use super::agent::SLOWEST_SINK_MILLIS;
use super::fleet::{DeviceTable, FleetFiles};
use super::values::AgentId;

/// For what was under way before all was well to run out of retries, in a handshake and after it.
pub(super) const SETTLING: Duration = Duration::from_secs(240);
/// Three times over for new revisions: the statistics, the catalog's pages and the values.
const REQUESTS_PER_POLL: u32 = 3 * 6;

/// The devices at an address take turns, and a slow write may go before each of their requests.
pub(super) fn longest_wait(fleet: &FleetFiles, device: &DeviceTable) -> Duration {
    let neighbours = || fleet.devices.values().filter(|other| other.agent == device.agent);
    let gap = neighbours().map(|other| other.gap).max().unwrap_or_default();
    // A write takes a check and may need a handshake with a challenge, and the attacker's hints may
    // cost a read one.
    let datagrams = if neighbours().any(|other| other.has_key) { 9 } else { 3 };
    // A write whose sink times out gets no answer.
    let unanswered = neighbours().map(|other| other.timeout * 5).max().unwrap_or_default();
    let turn = gap * datagrams + Duration::from_millis(SLOWEST_SINK_MILLIS + 100);
    device.interval + unanswered + neighbours().map(|_| turn * REQUESTS_PER_POLL).sum::<Duration>()
}

/// A device with a wrong key keeps its turn at the address until it has run out of retries.
pub(super) fn are_all_admitted(fleet: &FleetFiles, agent: AgentId) -> bool {
    let mut devices = fleet.devices.iter().filter(|(_, device)| device.agent == agent);
    devices.all(|(name, device)| agent.admits(name, device.has_key))
}
