//! Tells lists, fleet files and inventories apart, and checks the last two.

use std::path::Path;

use super::checked::Checked;
use crate::cli::output::counted;
use crate::input::{Document, FileError};
use crate::list::ExchangeList;
use crate::master::{Fleet, Shard};
use crate::text::Printable;
use crate::text::json;

const FLEET_STARTS: [&str; 9] = [
    "[[device]]",
    "[[inventory]]",
    "[defaults",
    "[ulep]",
    "[iot]",
    "[utp]",
    "listen=",
    "device=[",
    "inventory=",
];

pub(super) fn load(path: &Path) -> Result<Checked, FileError> {
    let is_sheet = |extension: &std::ffi::OsStr| {
        ["csv", "tsv"].iter().any(|known| extension.eq_ignore_ascii_case(known))
    };
    let (kind, document) = if path.extension().is_some_and(is_sheet) {
        let name = json::printable(&path.file_name().unwrap_or_default().to_string_lossy());
        ("an inventory", Document::new(path, format!("[[inventory]]\nfile = {name}")))
    } else {
        match Fleet::read(path)? {
            document if is_fleet(document.text()) => ("a fleet", document),
            document => return ExchangeList::from_document(&document).map(Checked::List),
        }
    };
    let fleet = Fleet::from_document(&document, Shard::WHOLE)?;
    for device in &fleet.devices {
        let address = device.address().map_or_else(|| "dials in".to_owned(), ToString::to_string);
        let labels = String::from_utf8_lossy(device.labels.rendered());
        let (name, list) = (Printable(&device.name), Printable(device.list.identifier()));
        tracing::debug!("{name}: {address}, list `{list}`{}", Printable(&labels));
    }
    Ok(Checked::Fleet(format!("{kind} of {}", counted(fleet.devices.len(), "device", "devices"))))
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
