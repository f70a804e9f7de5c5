//! Tells lists, fleet files and inventories apart, and checks the last two.

use std::path::Path;

use super::checked::Checked;
use crate::cli::fleet::summary_of;
use crate::cli::output::{counted, note};
use crate::input::FileError;
use crate::list::ExchangeList;
use crate::master::{FleetSource, Loaded, Shard};
use crate::text::Printable;

const FLEET_STARTS: [&str; 12] = [
    "[[device]]",
    "[[inventory]]",
    "[[network]]",
    "[defaults",
    "[http]",
    "[ulep]",
    "[iot]",
    "[utp]",
    "listen=",
    "device=[",
    "inventory=",
    "network=[",
];

#[derive(clap::Args)]
pub(super) struct FleetFlags {
    /// Count and list only the devices of this shard
    #[arg(long, value_name = "I/N", default_value = "0/1")]
    shard: Shard,
}

/// Whether `path` may be a fleet or an inventory.
pub(super) fn may_be_one(path: &Path) -> bool {
    (path.exists() && !path.is_dir()) || FleetSource::names_groups(path)
}

pub(super) fn load(path: &Path, &FleetFlags { shard }: &FleetFlags) -> Result<Checked, FileError> {
    let source = FleetSource { file: Some(path.to_owned()), poll: Vec::new(), shard };
    let document = source.document()?;
    let kind = match document.text() {
        _ if FleetSource::is_inventory(&document) => "an inventory",
        text if is_fleet(text) => "a fleet",
        _ => return ExchangeList::from_document(&document).map(Checked::List),
    };
    let Loaded { fleet, configuration, warnings } = source.load_document(&document)?;
    source.check_secrets(&fleet, fleet.listen)?;
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    for device in &fleet.devices {
        let address = device.address().map_or_else(|| "dials in".to_owned(), ToString::to_string);
        let labels = String::from_utf8_lossy(device.labels.rendered());
        let list = device.given_list().map(|list| format!("list `{}`", list.identifier()));
        let line =
            format!("{}: {address}, {}{labels}", device.name, list.as_deref().unwrap_or("no list"));
        tracing::debug!("{}", Printable(&line));
    }
    let summary = format!("{kind} of {}", summary_of(&fleet));
    Ok(Checked::Fleet(match configuration.awaited_services() {
        0 => summary,
        count => format!(
            "{summary}, and {} not asked",
            counted(count, "service that was", "services that were")
        ),
    }))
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
