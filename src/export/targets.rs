//! Devices as Prometheus's targets: listing them at `/sd`, and finding the one that a scrape asks for.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde_json::json;

use super::stream::{CHUNK, Progress};
use crate::http::ExternalUrl;
use crate::master::readings::{DeviceIndex, FleetState};
use crate::net::Address;

/// How Prometheus reaches this master. Fields that are `None` are left to its scrape config.
pub(super) struct Location {
    pub(super) authority: String,
    pub(super) scheme: Option<String>,
    pub(super) metrics_path: Option<String>,
}

impl From<ExternalUrl> for Location {
    fn from(ExternalUrl(url): ExternalUrl) -> Self {
        Self {
            authority: url.authority().to_owned(),
            scheme: Some(url.scheme().to_owned()),
            metrics_path: Some(format!("{}/metrics", url.prefix())),
        }
    }
}

/// Appends the next chunk of `/sd`, where each device is a target of its own, from device `next` on.
pub(super) fn write_discovery(
    fleet_state: &FleetState,
    master: &Location,
    next: &mut usize,
    out: &mut Vec<u8>,
) -> io::Result<Progress> {
    if *next == 0 {
        out.push(b'[');
    }
    for device in &fleet_state.fleet.devices[*next..] {
        if out.len() >= CHUNK {
            return Ok(Progress::More);
        }
        if *next > 0 {
            out.push(b',');
        }
        let name = &*device.name;
        let mut target = json!({
            "targets": [master.authority],
            "labels": { "__param_device": name, "instance": name },
        });
        for (label, value) in
            [("__scheme__", &master.scheme), ("__metrics_path__", &master.metrics_path)]
        {
            if let Some(value) = value {
                target["labels"][label] = json!(value);
            }
        }
        serde_json::to_writer(&mut *out, &target)?;
        *next += 1;
    }
    out.extend_from_slice(b"]\n");
    Ok(Progress::Done)
}

/// A `?target=` with SNMP's default port, or with no port, matches any port on that host.
const SNMP_PORT: u16 = 161;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum TargetError {
    #[error("this master has no device of that name or address")]
    Unknown,
    #[error("`{0}` and `{1}` both have that address; give the device's name, or its port")]
    Ambiguous(Arc<str>, Arc<str>),
}

/// Finds the device that `?target=` means: a name or an address, as users of snmp_exporter write it.
#[derive(Default)]
pub(super) struct Targets(Mutex<HostIndex>);

/// Devices by host. Built on the first lookup by address, and rebuilt after the fleet changes.
#[derive(Default)]
struct HostIndex {
    fleet_state: Weak<FleetState>,
    /// Each device's port, by its host.
    devices: HashMap<Host, Vec<(u16, DeviceIndex)>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Host {
    Ip(IpAddr),
    Name(String),
}

impl Targets {
    pub(super) fn find(
        &self,
        fleet_state: &Arc<FleetState>,
        target: &str,
    ) -> Result<DeviceIndex, TargetError> {
        if let Some(index) = fleet_state.find(target) {
            return Ok(index);
        }
        let bare = ["udp://", "tcp://"].iter().find_map(|scheme| target.strip_prefix(scheme));
        let address = Address::parse(bare.unwrap_or(target), Some(SNMP_PORT));
        let (host, port) = split(&address.map_err(|_| TargetError::Unknown)?);

        let mut index = self.0.lock();
        if index.fleet_state.as_ptr() != Arc::as_ptr(fleet_state) {
            *index = HostIndex::of(fleet_state);
        }
        let on_host = index.devices.get(&host).into_iter().flatten();
        let mut found = on_host.filter(|&&(own, _)| port == own || port == SNMP_PORT);
        let name = |&(_, index): &_| Arc::clone(&fleet_state.device(index).name);
        match (found.next(), found.next()) {
            (Some(&(_, only)), None) => Ok(only),
            (Some(first), Some(second)) => Err(TargetError::Ambiguous(name(first), name(second))),
            (None, _) => Err(TargetError::Unknown),
        }
    }
}

impl HostIndex {
    fn of(fleet_state: &Arc<FleetState>) -> Self {
        let mut devices = HashMap::<_, Vec<_>>::new();
        for (index, device) in fleet_state.devices() {
            if let Some((host, port)) = device.address().map(split) {
                devices.entry(host).or_default().push((port, index));
            }
        }
        Self { fleet_state: Arc::downgrade(fleet_state), devices }
    }
}

fn split(address: &Address) -> (Host, u16) {
    match address {
        Address::Ip(address) => (Host::Ip(address.ip()), address.port()),
        Address::Name(name, port) => {
            (Host::Name(name.trim_end_matches('.').to_ascii_lowercase()), *port)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Document;
    use crate::master::{Fleet, Shard};

    fn fleet_state(devices: &[(&str, &str)]) -> Arc<FleetState> {
        let table = |(name, address): &(&str, &str)| {
            format!("[[device]]\nname = '{name}'\naddress = '{address}'\n")
        };
        let document = Document::new("fleet.toml", devices.iter().map(table).collect::<String>());
        FleetState::unpolled(Fleet::from_document(&document, Shard::WHOLE).unwrap())
    }

    #[test]
    fn a_target_is_one_device_or_an_error() {
        let fleet_state = fleet_state(&[
            ("alone", "192.0.2.1:7"),
            ("left", "192.0.2.2"),
            ("right", "192.0.2.2:7"),
            ("named", "Pump.example.net."),
            ("six", "2001:db8::1"),
        ]);
        let targets = Targets::default();
        let ambiguous = || Err(TargetError::Ambiguous("left".into(), "right".into()));
        for (target, expected) in [
            ("right", Ok("right")),
            ("192.0.2.1", Ok("alone")),
            ("udp://192.0.2.1:161", Ok("alone")),
            ("192.0.2.1:8", Err(TargetError::Unknown)),
            ("192.0.2.2:50000", Ok("left")),
            ("192.0.2.2:7", Ok("right")),
            ("192.0.2.2", ambiguous()),
            ("192.0.2.2:161", ambiguous()),
            ("pump.EXAMPLE.net", Ok("named")),
            ("[2001:DB8:0::1]", Ok("six")),
            ("192.0.2.3", Err(TargetError::Unknown)),
            ("", Err(TargetError::Unknown)),
        ] {
            let found = targets.find(&fleet_state, target);
            assert_eq!(found.map(|index| &*fleet_state.device(index).name), expected, "{target}");
        }
    }

    #[test]
    fn an_address_follows_a_change_of_the_fleet() {
        let targets = Targets::default();
        for (place, [a, b]) in
            [["192.0.2.1", "192.0.2.2"], ["192.0.2.2", "192.0.2.1"]].iter().enumerate()
        {
            let found = targets.find(&fleet_state(&[("a", a), ("b", b)]), "192.0.2.1");
            assert_eq!(found, Ok(DeviceIndex(place)));
        }
    }
}
