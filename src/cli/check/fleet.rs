//! Tells lists, fleet files and inventories apart, and checks the last two.

use std::path::Path;

use super::checked::Checked;
use crate::cli::fleet::summary_of;
use crate::input::FileError;
use crate::list::ExchangeList;
use crate::master::{Fleet, Shard};
use crate::text::Printable;

const FLEET_STARTS: [&str; 11] = [
    "[[device]]",
    "[[inventory]]",
    "[[network]]",
    "[defaults",
    "[ulep]",
    "[iot]",
    "[utp]",
    "listen=",
    "device=[",
    "inventory=",
    "network=[",
];

pub(super) fn load(path: &Path) -> Result<Checked, FileError> {
    let document = Fleet::read(path)?;
    let kind = match document.text() {
        _ if Fleet::is_inventory(&document) => "an inventory",
        text if is_fleet(text) => "a fleet",
        _ => return ExchangeList::from_document(&document).map(Checked::List),
    };
    let fleet = Fleet::from_document(&document, Shard::WHOLE)?;
    for device in &fleet.devices {
        let address = device.address().map_or_else(|| "dials in".to_owned(), ToString::to_string);
        let labels = String::from_utf8_lossy(device.labels.rendered());
        let (name, list) = (Printable(&device.name), Printable(device.list.identifier()));
        tracing::debug!("{name}: {address}, list `{list}`{}", Printable(&labels));
    }
    Ok(Checked::Fleet(format!("{kind} of {}", summary_of(&fleet))))
}

/// Goes by the lines' starts, so that a file with a syntax error gets the right kind of message.
fn is_fleet(text: &str) -> bool {
    let has = |starts: &[&str]| {
        text.lines().any(|line| {
            let line: String =
                line.chars().filter(|character| !character.is_whitespace()).take(16).collect();
            starts.iter().any(|start| line.starts_with(start))
        })
    };
    has(&FLEET_STARTS) && !has(&["[[entry]]"])
}
