//! Cuts a long fleet file into pieces. Parsed whole, TOML takes more memory for each device than
//! the master does to poll it.

use std::ops::Range;

use super::limits::{MAX_DEVICES, too_many_devices};
use crate::input::{Document, FileError};

const PIECE: usize = 64 << 10;

/// The file without its `[[device]]` tables, and those in runs. Every line keeps its number.
pub(super) fn split(
    document: &Document,
) -> Result<(Document, impl Iterator<Item = Document>), FileError> {
    let text = document.text();
    // Only in a string of several lines can a line look like a table's header and be none.
    let is_worthwhile = text.len() > PIECE && !text.contains("\"\"\"") && !text.contains("'''");
    let mut head = String::new();
    let mut runs: Vec<(Range<usize>, usize)> = Vec::new();
    let (mut offset, mut devices, mut is_in_device) = (0, 0, false);
    for (number, line) in text.split_inclusive('\n').enumerate() {
        let start = line.trim_start();
        if is_worthwhile && start.starts_with("[[device]]") {
            if !is_in_device || runs.last().is_none_or(|(run, _)| run.len() > PIECE) {
                runs.push((offset..offset, number));
            }
            (devices, is_in_device) = (devices + 1, true);
        } else if start.starts_with('[') && !start.starts_with("[device.") {
            is_in_device = false;
        }
        offset += line.len();
        match runs.last_mut().filter(|_| is_in_device) {
            Some((run, _)) => {
                run.end = offset;
                head.push('\n');
            }
            None => head.push_str(line),
        }
    }
    if devices > MAX_DEVICES {
        return Err(too_many_devices(document.path()));
    }
    let runs = runs.into_iter().map(|(run, lines_before)| document.part(&text[run], lines_before));
    Ok((document.part(head, 0), runs))
}
