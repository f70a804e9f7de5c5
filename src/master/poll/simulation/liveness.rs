//! How long a live device on a sound network may go without a successful poll.

use std::time::Duration;

use super::agent::SLOWEST_SINK_MILLIS;
use super::fleet::{DeviceTable, FleetFiles};
use super::values::AgentId;

/// Time for requests begun before the last disruption to use up their retries, first in a handshake
/// and then in the session.
pub(super) const SETTLING: Duration = Duration::from_secs(240);
/// Six requests (statistics, catalog pages, values), up to three times if the revision changes.
const REQUESTS_PER_POLL: u32 = 3 * 6;

/// The longest that `device` may go without a successful poll. Devices at one address take turns,
/// and a slow write may precede each of their requests.
pub(super) fn longest_wait(fleet: &FleetFiles, device: &DeviceTable) -> Duration {
    let neighbours = || fleet.devices.values().filter(|other| other.agent == device.agent);
    let gap = neighbours().map(|other| other.gap).max().unwrap_or_default();
    // A write needs a pre-write read and maybe a handshake with a challenge. The attacker's forged
    // hints may force a handshake for a read too.
    let datagrams = if neighbours().any(|other| other.has_key) { 9 } else { 3 };
    // A write whose sink times out gets no answer.
    let unanswered = neighbours().map(|other| other.timeout * 5).max().unwrap_or_default();
    let turn = gap * datagrams + Duration::from_millis(SLOWEST_SINK_MILLIS + 100);
    device.interval + unanswered + neighbours().map(|_| turn * REQUESTS_PER_POLL).sum::<Duration>()
}

/// Whether every device at `agent` has the right key. One with a wrong key blocks the others at
/// that address until it runs out of retries.
pub(super) fn are_all_admitted(fleet: &FleetFiles, agent: AgentId) -> bool {
    let mut devices = fleet.devices.iter().filter(|(_, device)| device.agent == agent);
    devices.all(|(name, device)| agent.admits(name, device.has_key))
}
