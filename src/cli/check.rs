//! `marathontp check`

use std::path::{Path, PathBuf};

use super::failure::{Failure, Outcome};
use super::output::{counted, note, print};
use crate::input::FileError;
use crate::list::ExchangeList;

/// Validate exchange lists, fleet files and inventories
///
/// A fleet is checked with every file that it names. With -v, its devices are listed.
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Paths, or names of built-in lists
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl Arguments {
    pub(super) fn run(self) -> Outcome {
        let mut bad = 0;
        for path in &self.files {
            match check(path) {
                Ok(summary) => print(format_args!("{}: ok, {summary}", path.display()))?,
                Err(error) => {
                    note(error);
                    bad += 1;
                }
            }
        }
        if bad == 0 {
            Ok(())
        } else {
            Err(Failure::Usage(counted(bad, "file is bad", "files are bad")))
        }
    }
}

fn check(path: &Path) -> Result<String, FileError> {
    #[cfg(feature = "master")]
    if path.exists() && !path.is_dir() {
        return any_kind::check(path);
    }
    ExchangeList::load(path).map(|list| summary_of(path, &list))
}

fn summary_of(path: &Path, list: &ExchangeList) -> String {
    if list.entries().is_empty() {
        note(format_args!(
            "{}: warning: the list has no [[entry]], so it gives no value",
            path.display()
        ));
    }
    format!("a list of {}", counted(list.entries().len(), "entry", "entries"))
}

#[cfg(feature = "master")]
mod any_kind {
    use super::*;
    use crate::input::Document;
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

    pub(super) fn check(path: &Path) -> Result<String, FileError> {
        let is_sheet = |extension: &std::ffi::OsStr| {
            ["csv", "tsv"].iter().any(|known| extension.eq_ignore_ascii_case(known))
        };
        let (kind, document) = if path.extension().is_some_and(is_sheet) {
            let name = json::printable(&path.file_name().unwrap_or_default().to_string_lossy());
            ("an inventory", Document::new(path, format!("[[inventory]]\nfile = {name}")))
        } else {
            match Fleet::read(path)? {
                document if is_fleet(document.text()) => ("a fleet", document),
                document => {
                    return ExchangeList::from_document(&document)
                        .map(|list| summary_of(path, &list));
                }
            }
        };
        let fleet = Fleet::from_document(&document, Shard::WHOLE)?;
        for device in &fleet.devices {
            let address =
                device.address().map_or_else(|| "dials in".to_owned(), ToString::to_string);
            let labels = String::from_utf8_lossy(device.labels.rendered());
            let (name, list) = (Printable(&device.name), Printable(device.list.identifier()));
            tracing::debug!("{name}: {address}, list `{list}`{}", Printable(&labels));
        }
        Ok(format!("{kind} of {}", counted(fleet.devices.len(), "device", "devices")))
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
}
