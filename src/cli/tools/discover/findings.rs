//! The devices that answered, as an inventory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;

use crate::text::is_unprintable;
use crate::wire::{Body, Reading, Value, Version};

const MAX_DEVICES: usize = 1 << 16;
const MAX_IDENTIFIERS_SHOWN: usize = 10;
/// Short enough for a device's name, in any script.
const MAX_CHARACTERS: usize = 60;

#[derive(Default)]
pub(super) struct Findings(BTreeMap<SocketAddr, Device>);

struct Device {
    serial: String,
    identifier: String,
    has_key: bool,
}

impl Findings {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn add(&mut self, address: SocketAddr, answer: &Body<'_>) {
        let device = match answer {
            Body::ReadAnswer(items) => Device {
                serial: cell(items.first()),
                identifier: cell(items.get(1)),
                has_key: false,
            },
            Body::DiscoverAnswer(items) => {
                let mode = items.get(1).and_then(|mode| mode.as_ref().ok()?.as_i64());
                Device {
                    serial: String::new(),
                    identifier: cell(items.first()),
                    has_key: mode.is_some_and(|mode| mode != 0),
                }
            }
            _ => return,
        };
        // One agent may listen on both ports.
        let mut same_host = self
            .0
            .range(SocketAddr::new(address.ip(), 0)..)
            .take_while(|(other, _)| other.ip() == address.ip());
        if !same_host.any(|(_, other)| other.identifier == device.identifier)
            && self.len() < MAX_DEVICES
        {
            self.0.insert(address, device);
        }
    }

    /// A device is named by its serial number where that is known and unique, else by its address.
    pub(super) fn inventory(&self) -> io::Result<String> {
        let mut uses = HashMap::<String, usize>::new();
        for (address, device) in &self.0 {
            for name in [device.serial.clone(), address.ip().to_string(), address.to_string()] {
                *uses.entry(name).or_default() += 1;
            }
        }
        let mut sheet = csv::Writer::from_writer(Vec::new());
        sheet.write_record(["name", "address", "model"])?;
        for (address, device) in &self.0 {
            let mut names = [device.serial.clone(), address.ip().to_string()].into_iter();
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
        for device in self.0.values() {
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
        let version = self.0.keys().any(|address| address.port() == vendor_port);
        let version = version.then(|| {
            format!("devices on port {vendor_port} need protocol = \"1.1\" in the fleet file")
        });
        let keyed = self.0.iter().filter(|(_, device)| device.has_key);
        let keys = keyed
            .map(|(address, _)| format!("{address} needs protocol = \"1.1\" and an xtea-key-file"));
        version.into_iter().chain(keys).collect()
    }
}

/// A device's text, made harmless to terminals and spreadsheets.
fn cell(reading: Option<&Reading<'_>>) -> String {
    let text =
        reading.and_then(|reading| reading.as_ref().ok()).map(Value::to_string).unwrap_or_default();
    // A spreadsheet that splits at semicolons would start a new cell after one.
    let is_kept = |character: &char| {
        !is_unprintable(*character) && !matches!(character, ';' | '\u{FEFF}' | '\u{200B}')
    };
    let text: String = text.chars().filter(is_kept).take(MAX_CHARACTERS).collect();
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
            findings.add(([10, 0, 0, host], 7).into(), &Body::ReadAnswer(items));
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
