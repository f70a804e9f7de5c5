//! Cuts a sheet into records and cells.

use std::io::Cursor;
use std::net::{IpAddr, SocketAddr};

use csv::StringRecord;
use ipnet::IpNet;

use crate::input::{Document, FileError, Problem};
use crate::master::config::error::{MAX_COLUMNS, MAX_ROW};

pub(super) struct Records<'a> {
    sheet: &'a Document,
    table: &'a str,
    delimiter: u8,
    comment: Option<&'a str>,
    reader: csv::Reader<Cursor<&'a [u8]>>,
    cells: StringRecord,
}

pub(super) struct Record<'a> {
    /// The record's byte offset in the file.
    pub(super) offset: usize,
    pub(super) cells: &'a StringRecord,
    /// The file ends inside this record's last cell, whose quote is never closed.
    pub(super) has_open_quote: bool,
}

impl<'a> Records<'a> {
    /// Reads the records of `sheet`, starting at byte `offset`.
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
        let is_read = read_within_limits(&mut self.reader, self.table, text, &mut self.cells);
        if !is_read.map_err(|problem| self.sheet.problem_at(offset, problem))? {
            return Ok(None);
        }
        let is_last = self.unread().is_empty();
        let has_open_quote = is_last && self.ends_in_quotes(text);
        Ok(Some(Record { offset, cells: &self.cells, has_open_quote }))
    }

    /// Skips comment lines and returns the remaining text. They must not reach the CSV reader,
    /// where a quote in a comment could open a cell.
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

    /// Whether `text`, the last record, ends in an unclosed quote, which the CSV reader accepts.
    fn ends_in_quotes(&self, text: &str) -> bool {
        let last_cell = self.cells.iter().next_back().unwrap_or_default();
        text.strip_suffix(&format!("\"{}", last_cell.replace('"', "\"\"")))
            .is_some_and(|before| before.bytes().last().is_none_or(|last| last == self.delimiter))
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<Cursor<&[u8]>> {
    csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(Cursor::new(text.as_bytes()))
}

/// Reads the first record of `rest`, a suffix of `table`, into `cells`. `false` if there is none.
fn read_within_limits<'a>(
    reader: &mut csv::Reader<Cursor<&'a [u8]>>,
    table: &'a str,
    rest: &str,
    cells: &mut StringRecord,
) -> Result<bool, Problem> {
    // The CSV reader has no size limit, so end its input just past the longest allowed record.
    let limit = table.len() - rest.len() + MAX_ROW;
    *reader.get_mut().get_mut() = &table.as_bytes()[..table.len().min(limit + 1)];
    let is_read = reader.read_record(cells);
    if reader.position().byte() > limit as u64 {
        let cause = format!("the row is over the limit of {} MiB", MAX_ROW >> 20);
        return Err(Problem::new(cause, "close any quotes that are left open"));
    }
    if cells.len() > MAX_COLUMNS {
        let cause = format!("the row is over the limit of {MAX_COLUMNS} columns");
        return Err(Problem::without_remedy(cause));
    }
    is_read.map_err(Problem::without_remedy)
}

pub(super) fn first_record(text: &str, delimiter: u8) -> Result<StringRecord, Problem> {
    let mut cells = StringRecord::new();
    read_within_limits(&mut reader(text, delimiter), text, text, &mut cells).map(|_| cells)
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

/// Trims a cell, and strips the quotes that the CSV reader leaves in when a space precedes them.
pub(super) fn clean(cell: &str) -> &str {
    let trimmed = cell
        .trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{FEFF}' | '\u{200B}'));
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| !cell.starts_with('"')).map_or(trimmed, str::trim)
}
