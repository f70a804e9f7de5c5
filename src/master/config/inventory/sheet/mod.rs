//! Reads CSV, as spreadsheets save it.

mod header;
mod records;
mod row;

use std::collections::HashSet;
use std::path::Path;

pub(super) use self::header::Columns;
use self::header::{Header, Meaning};
use self::records::{Record, Records, clean, is_comment};
pub(super) use self::row::Row;
use crate::input::{Document, Encoding, FileError, Problem};
use crate::master::config::error::ConfigError;
use crate::master::config::limits::{MAX_DEVICES, too_many_devices};
use crate::master::config::warnings::{Cases, Warnings};

const COMMENT_HINT: &str = "to skip such rows, give the [[inventory]] comment = \"#\"";

/// What the fleet file says about a sheet.
#[derive(Default)]
pub(super) struct Dialect {
    pub(super) columns: Columns,
    /// Rows that start with this are skipped.
    pub(super) comment: Option<String>,
    pub(super) encoding: Encoding,
}

pub(in crate::master::config) fn names_sheet(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    extension.eq_ignore_ascii_case("csv") || extension.eq_ignore_ascii_case("tsv")
}

/// Whether `document` is a sheet, by its name or else by its first line.
pub(in crate::master::config) fn is_sheet(document: &Document) -> bool {
    let first_line = document.text().lines().next().unwrap_or_default();
    names_sheet(document.path()) || (!first_line.contains(['#', '=']) && Header::is_one(first_line))
}

/// Gives each device's row to `take`.
pub(super) fn read(
    sheet: &Document,
    dialect: &Dialect,
    mut take: impl FnMut(Row<'_>) -> Result<(), ConfigError>,
) -> Result<Warnings, FileError> {
    let mut marked = Cases::default();
    let header = for_each_record(sheet, dialect, |header, record| {
        let first = record.cells.get(0).map(clean).unwrap_or_default();
        let is_marked = dialect.comment.is_none() && first.starts_with('#');
        match Row::parse(header, record) {
            Ok(Some(row)) => take(row)?,
            Ok(None) => return Ok(()),
            Err(problem) if is_marked => Err(Problem::new(problem.cause, COMMENT_HINT))?,
            Err(problem) => Err(problem)?,
        }
        if is_marked {
            marked.note(|| format!("the row `{first:.80}` is a device; {COMMENT_HINT}"));
        }
        Ok(())
    })?;
    let mut warnings = Warnings::default();
    if let Some(title) = dialect.columns.rival_address(&header.titles) {
        let advice = format!("give the [[inventory]] columns = {{ address = \"{title}\" }}");
        warnings
            .add_about(sheet.path(), format!("`address` is polled; to poll `{title}`, {advice}"));
    }
    marked.report(sheet.path(), &mut warnings);
    Ok(warnings)
}

/// The names in its rows, whatever else those hold.
pub(super) fn names(sheet: &Document, dialect: &Dialect) -> Result<HashSet<String>, FileError> {
    let mut names = HashSet::new();
    for_each_record(sheet, dialect, |header, Record { cells, .. }| {
        // Where cells have slipped, the name may be in any.
        let has_slipped = row::check_shape(header, cells).is_err();
        let is_name = |at| has_slipped || header.meanings.contains(&(at, Meaning::Name));
        let cells = cells.iter().enumerate().filter(|&(at, _)| is_name(at));
        names.extend(cells.map(|(_, cell)| clean(cell).to_owned()));
        Ok(())
    })?;
    Ok(names)
}

/// Gives `take` each record that is whole and no comment, from the header on.
fn for_each_record<'a>(
    sheet: &Document,
    dialect: &'a Dialect,
    mut take: impl FnMut(&Header, &Record<'_>) -> Result<(), ConfigError>,
) -> Result<Header<'a>, FileError> {
    let comment = dialect.comment.as_deref();
    let header = Header::find(sheet, &dialect.columns, comment)?;
    if has_too_many_rows(&sheet.text()[header.offset..]) {
        return Err(too_many_devices(sheet.path()));
    }
    let mut records = Records::new(sheet, header.offset, header.delimiter, comment);
    while let Some(record) = records.read()? {
        // A spreadsheet puts quotes around a comment that has the delimiter in it.
        let first = record.cells.get(0).map(clean).unwrap_or_default();
        if is_comment(first, comment) && !record.has_open_quote && !first.contains('\n') {
            continue;
        }
        let whole = row::check_ends(&header, &record).map_err(ConfigError::from);
        let taken = whole.and_then(|()| take(&header, &record));
        taken.map_err(|error| in_row(error, sheet, record.offset))?;
    }
    Ok(header)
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
