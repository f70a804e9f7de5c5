//! Reads an inventory: CSV, as spreadsheets save it.

mod header;
mod records;
mod row;

use self::header::Header;
use self::records::Records;
use self::row::Row;
use super::error::ConfigError;
use super::limits::{MAX_DEVICES, too_many_devices};
use crate::input::{Document, FileError};

/// Whether `document` is an inventory, by its name or else by its first line.
pub(super) fn is_one(document: &Document) -> bool {
    let has_extension = |known: &str| {
        document.path().extension().is_some_and(|own| own.eq_ignore_ascii_case(known))
    };
    let first_line = document.text().lines().next().unwrap_or_default();
    has_extension("csv")
        || has_extension("tsv")
        || (!first_line.contains(['#', '=']) && Header::is_one(first_line))
}

/// Gives each device's row to `take`.
pub(super) fn read(
    sheet: &Document,
    mut take: impl FnMut(Row<'_>) -> Result<(), ConfigError>,
) -> Result<(), FileError> {
    let header = Header::find(sheet)?;
    let table = &sheet.text()[header.offset..];
    if has_too_many_rows(table) {
        return Err(too_many_devices(sheet.path()));
    }

    let mut records = Records::new(sheet, header.offset, header.delimiter);
    while let Some(record) = records.read()? {
        let taken = match Row::parse(&header, &record) {
            Ok(Some(row)) => take(row),
            Ok(None) => continue,
            Err(problem) => Err(problem.into()),
        };
        taken.map_err(|error| in_row(error, sheet, record.offset))?;
    }
    Ok(())
}

/// A quick count, so that such a file is refused at once.
fn has_too_many_rows(table: &str) -> bool {
    let mut rows = table.lines().filter(|line| line.contains(char::is_alphanumeric)).skip(1);
    rows.nth(MAX_DEVICES).is_some()
}

fn in_row(error: ConfigError, sheet: &Document, offset: usize) -> FileError {
    match error {
        ConfigError::Here(problem) => {
            let (row, _) = sheet.line_at(offset);
            sheet.problem_at(offset, problem.prefixed(format_args!("row {row}: ")))
        }
        ConfigError::InNamedFile(_) => error.at(sheet, offset),
    }
}
