//! Cuts a sheet into records and cells.

use std::io::Cursor;
use std::net::{IpAddr, SocketAddr};

use csv::StringRecord;
use ipnet::IpNet;

use crate::input::{Document, FileError};

pub(super) struct Records<'a> {
    sheet: &'a Document,
    table: &'a str,
    delimiter: u8,
    comment: Option<&'a str>,
    reader: csv::Reader<Cursor<&'a str>>,
    cells: StringRecord,
}

pub(super) struct Record<'a> {
    /// Where it starts in the sheet.
    pub(super) offset: usize,
    pub(super) cells: &'a StringRecord,
    /// The file ends inside its last cell.
    pub(super) has_open_quote: bool,
}

impl<'a> Records<'a> {
    /// From byte `offset` of `sheet` on.
    pub(super) fn new(
        sheet: &'a Document,
        offset: usize,
        delimiter: u8,
        comment: Option<&'a str>,
    ) -> Self {
        let table = &sheet.text()[offset..];
        Self {
            sheet,
            table,
            delimiter,
            comment,
            reader: reader(table, delimiter),
            cells: StringRecord::new(),
        }
    }

    pub(super) fn read(&mut self) -> Result<Option<Record<'_>>, FileError> {
        let text =
            self.skip_comments().map_err(|error| FileError::new(self.sheet.path(), error))?;
        let offset = self.sheet.text().len() - text.len();
        let outcome = self.reader.read_record(&mut self.cells);
        if !outcome.map_err(|error| self.sheet.error_at(offset, error))? {
            return Ok(None);
        }
        let has_open_quote = self.unread().is_empty() && self.ends_in_quotes(text);
        Ok(Some(Record { offset, cells: &self.cells, has_open_quote }))
    }

    /// Gives the text from the next record on. A quote in a comment must not open a cell.
    fn skip_comments(&mut self) -> csv::Result<&'a str> {
        let next = self.unread().trim_start_matches(['\r', '\n']);
        let mut text = next;
        while is_comment(text, self.comment) {
            text = text
                .trim_start_matches(|c| !matches!(c, '\r' | '\n'))
                .trim_start_matches(['\r', '\n']);
        }
        if text.len() < next.len() {
            let mut position = csv::Position::new();
            position.set_byte((self.table.len() - text.len()) as u64);
            self.reader.seek(position)?;
        }
        Ok(text)
    }

    fn unread(&self) -> &'a str {
        let position = usize::try_from(self.reader.position().byte()).unwrap_or(0);
        self.table.get(position..).unwrap_or_default()
    }

    /// The CSV reader closes an open quote at the end of `text`, the last record, without a word.
    fn ends_in_quotes(&self, text: &str) -> bool {
        let last_cell = self.cells.iter().next_back().unwrap_or_default();
        text.strip_suffix(&format!("\"{}", last_cell.replace('"', "\"\"")))
            .is_some_and(|before| before.bytes().last().is_none_or(|last| last == self.delimiter))
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<Cursor<&str>> {
    csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(Cursor::new(text))
}

pub(super) fn first_record(text: &str, delimiter: u8) -> StringRecord {
    reader(text, delimiter).records().flatten().next().unwrap_or_default()
}

pub(super) fn is_ip_address(cell: &str) -> bool {
    let cell = clean(cell);
    cell.parse::<IpAddr>().is_ok()
        || cell.parse::<SocketAddr>().is_ok()
        || cell.parse::<IpNet>().is_ok()
}

/// Whether `text` starts with `mark`, spaces aside.
pub(super) fn is_comment(text: &str, mark: Option<&str>) -> bool {
    mark.is_some_and(|mark| text.trim_start_matches([' ', '\u{A0}']).starts_with(mark))
}

/// After a space, the CSV reader takes quotes for text.
pub(super) fn clean(cell: &str) -> &str {
    let trimmed = cell
        .trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{FEFF}' | '\u{200B}'));
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| !cell.starts_with('"')).map_or(trimmed, str::trim)
}
