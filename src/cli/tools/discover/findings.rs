//! The devices that answered, as an inventory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::net::SocketAddr;

use crate::client::{LikelyCause, Sighting};
use crate::input::MAX_DEVICE_NAME;
use crate::text::{Printable, is_unprintable};
use crate::wire::{Body, Reading, Value, Version};

const MAX_DEVICES: usize = 1 << 16;
const MAX_IDENTIFIERS_SHOWN: usize = 10;
/// Short enough for a device's name, in any script.
const MAX_CHARACTERS: usize = 60;

#[derive(Default)]
pub(super) struct Findings {
    devices: BTreeMap<SocketAddr, Device>,
    /// With the cause.
    left_out: BTreeMap<SocketAddr, String>,
}

struct Device {
    /// The name in its key, or else its serial number.
    name: String,
    identifier: String,
    security: Security,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Security {
    Clear,
    Xtea,
    Keyed,
}

impl Device {
    fn of_answer(answer: &Body<'_>) -> Option<Self> {
        let (serial, identifier, mode) = match answer {
            Body::ReadAnswer(items) => (items.first(), items.get(1), None),
            Body::DiscoverAnswer(items) => (None, items.first(), items.get(1)),
            _ => return None,
        };
        let mode = mode.and_then(|mode| mode.as_ref().ok()?.as_i64());
        let security =
            if mode.is_some_and(|mode| mode != 0) { Security::Xtea } else { Security::Clear };
        Some(Self { name: cell(serial), identifier: cell(identifier), security })
    }

    fn keyed(name: &str, identifier: String) -> Self {
        Self { name: name.to_owned(), identifier, security: Security::Keyed }
    }

    /// What tells two agents on one host apart.
    fn identity(&self) -> &str {
        if self.security == Security::Keyed { &self.name } else { &self.identifier }
    }
}

impl Findings {
    pub(super) fn len(&self) -> usize {
        self.devices.len()
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = SocketAddr> + Clone {
        self.devices.keys().copied()
    }

    pub(super) fn add(&mut self, address: SocketAddr, sighting: Sighting<'_>) {
        if self.len() + self.left_out.len() == MAX_DEVICES {
            return;
        }
        let device = match sighting {
            Sighting::Answer(answer, None) => Device::of_answer(answer),
            Sighting::Answer(answer, Some(name)) => {
                Device::of_answer(answer).map(|device| Device::keyed(&name, device.identifier))
            }
            Sighting::NoAnswer(Some(LikelyCause::KeyNeeded(name))) => {
                Some(Device::keyed(&name, String::new()))
            }
            Sighting::NoAnswer(cause) => {
                self.left_out.extend(
                    cause
                        .filter(LikelyCause::is_about_keys)
                        .map(|cause| (address, cause.to_string())),
                );
                None
            }
        };
        let Some(device) = device else { return };
        // Its key follows from its name, so no other name would do.
        if device.security == Security::Keyed
            && harmless(&device.name, MAX_DEVICE_NAME) != device.name
        {
            let cause = format!(
                "a sheet cannot hold the name `{}`; give it a [[device]] in the fleet file",
                Printable(&device.name)
            );
            return drop(self.left_out.insert(address, cause));
        }
        // One agent may listen on both ports.
        let mut same_host = self
            .devices
            .range(SocketAddr::new(address.ip(), 0)..)
            .take_while(|(other, _)| other.ip() == address.ip());
        if !same_host.any(|(_, other)| other.identity() == device.identity()) {
            self.devices.insert(address, device);
        }
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = String> {
        self.left_out.iter().map(|(address, cause)| format!("{address} is left out: {cause}"))
    }

    /// A device has its own name where that is known and unique, and else its address.
    pub(super) fn inventory(&self) -> io::Result<String> {
        let mut uses = HashMap::<String, usize>::new();
        for (address, device) in &self.devices {
            let names = [device.name.clone(), address.ip().to_string(), address.to_string()];
            for name in HashSet::from(names) {
                *uses.entry(name).or_default() += 1;
            }
        }
        let mut sheet = csv::Writer::from_writer(Vec::new());
        sheet.write_record(["name", "address", "model"])?;
        for (address, device) in &self.devices {
            let mut names = [device.name.clone(), address.ip().to_string()].into_iter();
            let name = names
                .find(|name| !name.is_empty() && uses[name] == 1)
                .unwrap_or_else(|| address.to_string());
            sheet.write_record([&name, &address.to_string(), &device.identifier])?;
        }
        Ok(String::from_utf8_lossy(&sheet.into_inner().map_err(|error| error.into_error())?)
            .into_owned())
    }

    /// As in `2 pump-station, 1 weather-station`, the commonest first.
    pub(super) fn by_identifier(&self) -> String {
        let mut counts = BTreeMap::<&str, usize>::new();
        for device in self.devices.values() {
            let identifier = Some(&*device.identifier).filter(|text| !text.is_empty());
            *counts.entry(identifier.unwrap_or("without an identifier")).or_default() += 1;
        }
        let mut counts: Vec<_> = counts.into_iter().collect();
        counts.sort_by_key(|&(_, count)| Reverse(count));
        let shown = counts
            .iter()
            .take(MAX_IDENTIFIERS_SHOWN)
            .map(|(identifier, count)| format!("{count} {identifier}"));
        let more = (counts.len() > MAX_IDENTIFIERS_SHOWN).then(|| "and others".to_owned());
        shown.chain(more).collect::<Vec<_>>().join(", ")
    }

    /// What the fleet file will need besides.
    pub(super) fn advice(&self) -> Vec<String> {
        let vendor_port = Version::V1_1.default_port();
        let version = self.devices.keys().any(|address| address.port() == vendor_port);
        let version = version.then(|| {
            format!("devices on port {vendor_port} need protocol = \"1.1\" in the fleet file")
        });
        let with =
            |wanted| self.devices.iter().filter(move |(_, device)| device.security == wanted);
        let keys = with(Security::Keyed).next().map(|_| {
            format!("the fleet file needs a key-file for {} of them", with(Security::Keyed).count())
        });
        let xtea = with(Security::Xtea)
            .map(|(address, _)| format!("{address} needs protocol = \"1.1\" and an xtea-key-file"));
        version.into_iter().chain(keys).chain(xtea).collect()
    }
}

fn cell(reading: Option<&Reading<'_>>) -> String {
    let text =
        reading.and_then(|reading| reading.as_ref().ok()).map(Value::to_string).unwrap_or_default();
    harmless(&text, MAX_CHARACTERS)
}

/// A device's text, made harmless to terminals and spreadsheets.
fn harmless(text: &str, most_characters: usize) -> String {
    // A spreadsheet that splits at semicolons would start a new cell after one.
    let is_kept = |character: &char| {
        !is_unprintable(*character) && !matches!(character, ';' | '\u{FEFF}' | '\u{200B}')
    };
    let text: String = text.chars().filter(is_kept).take(most_characters).collect();
    match text.trim() {
        formula if formula.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) => {
            format!("'{formula}")
        }
        text => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Elements;

    #[test]
    fn the_name_in_a_key_is_never_changed() {
        let mut findings = Findings::default();
        for (host, name) in [(1, "pump"), (2, "-pump"), (3, "pump ")] {
            let needs_key = Some(LikelyCause::KeyNeeded(name.into()));
            findings.add(([10, 0, 0, host], 7).into(), Sighting::NoAnswer(needs_key));
        }
        assert_eq!(findings.inventory().unwrap(), "name,address,model\npump,10.0.0.1:7,\n");
        assert_eq!(findings.left_out().filter(|line| line.contains("[[device]]")).count(), 2);
    }

    #[test]
    fn names_are_unique_and_no_text_becomes_a_formula() {
        let mut findings = Findings::default();
        for (host, serial, identifier) in [
            (1, "A-1", " =cmd()"),
            (2, "twin", "a,\"b\";=1\x1b\n"),
            (3, "twin", "@x"),
            (4, "10.0.0.2", ""),
        ] {
            let items =
                Elements::new([serial, identifier].map(|text| Ok(Value::from(text)))).unwrap();
            findings.add(
                ([10, 0, 0, host], 7).into(),
                Sighting::Answer(&Body::ReadAnswer(items), None),
            );
        }
        let rows = [
            "name,address,model",
            "A-1,10.0.0.1:7,'=cmd()",
            r#"10.0.0.2:7,10.0.0.2:7,"a,""b""=1""#,
            "10.0.0.3,10.0.0.3:7,'@x",
            "10.0.0.4,10.0.0.4:7,",
        ];
        assert_eq!(findings.inventory().unwrap().lines().collect::<Vec<_>>(), rows);
    }
}
