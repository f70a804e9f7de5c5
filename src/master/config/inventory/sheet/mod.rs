//! Reads CSV, as spreadsheets save it.

mod columns;
mod header;
mod records;
mod row;

pub(super) use self::columns::Columns;
use self::header::Header;
use self::records::{Records, clean, is_comment};
pub(super) use self::row::Row;
use crate::input::{Document, FileError, Problem};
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
}

/// Whether `document` is a sheet, by its name or else by its first line.
pub(in crate::master::config) fn is_sheet(document: &Document) -> bool {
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
    dialect: &Dialect,
    mut take: impl FnMut(Row<'_>) -> Result<(), ConfigError>,
) -> Result<Warnings, FileError> {
    let comment = dialect.comment.as_deref();
    let header = Header::find(sheet, &dialect.columns, comment)?;
    if has_too_many_rows(&sheet.text()[header.offset..]) {
        return Err(too_many_devices(sheet.path()));
    }

    let mut marked = Cases::default();
    let mut records = Records::new(sheet, header.offset, header.delimiter, comment);
    while let Some(record) = records.read()? {
        // A spreadsheet puts quotes around a comment that has the delimiter in it.
        let first = record.cells.get(0).map(clean).unwrap_or_default();
        if is_comment(first, comment) && !record.has_open_quote && !first.contains('\n') {
            continue;
        }
        let is_marked = comment.is_none() && first.starts_with('#');
        let taken = match Row::parse(&header, &record) {
            Ok(Some(row)) => take(row),
            Ok(None) => continue,
            Err(problem) if is_marked => Err(Problem::new(problem.cause, COMMENT_HINT).into()),
            Err(problem) => Err(problem.into()),
        };
        taken.map_err(|error| in_row(error, sheet, record.offset))?;
        if is_marked {
            marked.note(|| format!("the row `{first:.80}` is a device; {COMMENT_HINT}"));
        }
    }
    let mut warnings = Warnings::default();
    header.warnings().for_each(|warning| warnings.add_about(sheet.path(), warning));
    marked.report(sheet.path(), &mut warnings);
    Ok(warnings)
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
