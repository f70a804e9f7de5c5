//! Finds a sheet's header, and with it the delimiter and what each column means.

use super::columns::{Columns, Meaning};
use super::records::{first_record, is_comment, is_ip_address};
use crate::input::{Document, FileError};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be, comments aside.
const MAX_TITLE_LINES: usize = 50;

pub(super) struct Header<'a> {
    /// Where it starts in the sheet.
    pub(super) offset: usize,
    pub(super) delimiter: u8,
    pub(super) columns: &'a Columns,
    pub(super) titles: Vec<String>,
    /// Each with the place of its column.
    pub(super) meanings: Vec<(usize, Meaning)>,
}

impl<'a> Header<'a> {
    pub(super) fn is_one(line: &str) -> bool {
        let columns = Columns::default();
        DELIMITERS
            .iter()
            .filter_map(|&delimiter| first_record(line, delimiter).ok())
            .any(|cells| columns.titles_in(&cells).is_some())
    }

    pub(super) fn find(
        sheet: &Document,
        columns: &'a Columns,
        comment: Option<&str>,
    ) -> Result<Self, FileError> {
        let remedy = || {
            let [name, address] = [Meaning::Name, Meaning::Address]
                .map(|meaning| columns.title_of(&meaning).unwrap_or_default());
            format!(
                "start with a row that has the titles `{name}` and `{address}`, or give yours in the fleet file's `columns`"
            )
        };
        let lines = sheet
            .text()
            .split_inclusive('\n')
            .scan(0, |next, line| Some((std::mem::replace(next, *next + line.len()), line)));
        for (offset, line) in
            lines.filter(|(_, line)| !is_comment(line, comment)).take(MAX_TITLE_LINES)
        {
            let cells_of = |text, delimiter| {
                first_record(text, delimiter).map_err(|problem| sheet.problem_at(offset, problem))
            };
            let rows = DELIMITERS.map(|delimiter| Ok((delimiter, cells_of(line, delimiter)?)));
            let rows = rows.into_iter().collect::<Result<Vec<_>, FileError>>()?;
            // A title may have a line break in it.
            if let Some(&(delimiter, _)) =
                rows.iter().find(|(_, row)| columns.titles_in(row).is_some())
                && let Some(titles) =
                    columns.titles_in(&cells_of(&sheet.text()[offset..], delimiter)?)
            {
                let meanings =
                    columns.assign(&titles).map_err(|problem| sheet.problem_at(offset, problem))?;
                return Ok(Self { offset, delimiter, columns, titles, meanings });
            }
            if rows.iter().flat_map(|(_, cells)| cells).any(is_ip_address) {
                let cause = "this looks like a device, but no header comes before it";
                return Err(sheet.error_at(offset, cause).remedy(remedy()));
            }
        }
        Err(sheet.error_at(0, "the file has no header").remedy(remedy()))
    }
}
