//! Notices a file whose writer stopped halfway. CSV and YAML still parse then, and what is left of
//! the last address may be another device's.

use std::path::Path;

use super::definition::{Format, Inventory};
use super::groups::Syntax;
use crate::input::{Document, FileError};
use crate::master::config::warnings::Warnings;

/// A smaller sheet that is not watched is likely edited by hand.
const FEWEST_TO_JUDGE_UNWATCHED: usize = 10;

#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub(super) devices: usize,
    /// Without the last line break.
    length: usize,
    ends_line: bool,
}

impl Extent {
    pub(super) fn of(document: &Document, devices: usize) -> Self {
        let text = document.text();
        let ends_line = text.trim_end_matches([' ', '\t']).ends_with('\n');
        Self { devices, length: text.trim_end().len(), ends_line }
    }
}

/// Compares `document` with the last good text of its file.
pub(super) fn check(
    inventory: &Inventory,
    document: &Document,
    [before, now]: [Extent; 2],
    warnings: &mut Warnings,
) -> Result<(), FileError> {
    let (path, text) = (document.path(), document.text());
    if before.devices > 0 && now.devices == 0 && says_nothing(text) {
        return Err(FileError::new(path, "the file is empty").remedy("for no targets, write []"));
    }
    if before.ends_line && ends_within_a_line(&inventory.format, text, [before, now]) {
        // Whoever asks for a reload has finished, and their editor may leave the line break out.
        let has_shrunk = before.devices >= FEWEST_TO_JUDGE_UNWATCHED
            && (now.devices, now.length) < (before.devices, before.length);
        let cause = "the file looks cut short, since its last line has no end";
        if inventory.every.is_some() || has_shrunk {
            let error = document.error_at(text.len(), cause);
            return Err(error.remedy("if it is whole, add a line break"));
        }
        warnings.add_about(path, cause);
    }
    warn_of_fall(path, [before.devices, now.devices], warnings);
    Ok(())
}

fn ends_within_a_line(format: &Format, text: &str, [before, now]: [Extent; 2]) -> bool {
    match format {
        Format::Sheet(_) => !now.ends_line,
        // What is in brackets does not parse once it is cut.
        Format::Groups(Syntax::Json) => false,
        Format::Groups(Syntax::Yaml) if text.trim_start().starts_with('[') => false,
        // Spaces at the end may be what is left of a line's indentation.
        Format::Groups(Syntax::Yaml) if now.length < before.length => !text.ends_with('\n'),
        Format::Groups(Syntax::Yaml) => !now.ends_line,
    }
}

/// Given how many devices `path` had and has.
pub(super) fn warn_of_fall(path: &Path, [before, now]: [usize; 2], warnings: &mut Warnings) {
    if now * 2 < before {
        warnings.add_about(path, format_args!("its devices have fallen from {before} to {now}"));
    }
}

/// A generator may have written no more than YAML's marker and a comment.
fn says_nothing(text: &str) -> bool {
    let without_comment = text.lines().filter_map(|line| line.split('#').next());
    without_comment.map(str::trim).all(|line| matches!(line, "" | "---" | "..."))
}
