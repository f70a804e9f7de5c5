//! Cuts a sheet into records and cells.

use std::net::{IpAddr, SocketAddr};

use csv::StringRecord;

use crate::input::{Document, FileError};

pub(super) struct Records<'a> {
    sheet: &'a Document,
    table: &'a str,
    delimiter: u8,
    reader: csv::Reader<&'a [u8]>,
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
    pub(super) fn new(sheet: &'a Document, offset: usize, delimiter: u8) -> Self {
        let table = &sheet.text()[offset..];
        Self {
            sheet,
            table,
            delimiter,
            reader: reader(table, delimiter),
            cells: StringRecord::new(),
        }
    }

    pub(super) fn read(&mut self) -> Result<Option<Record<'_>>, FileError> {
        let text = self.unread().trim_start_matches(['\r', '\n']);
        let offset = self.sheet.text().len() - text.len();
        let outcome = self.reader.read_record(&mut self.cells);
        if !outcome.map_err(|error| self.sheet.error_at(offset, error))? {
            return Ok(None);
        }
        let has_open_quote = self.unread().is_empty() && self.ends_in_quotes(text);
        Ok(Some(Record { offset, cells: &self.cells, has_open_quote }))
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

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

pub(super) fn first_record(text: &str, delimiter: u8) -> StringRecord {
    reader(text, delimiter).records().flatten().next().unwrap_or_default()
}

pub(super) fn is_ip_address(cell: &str) -> bool {
    clean(cell).parse::<IpAddr>().is_ok() || clean(cell).parse::<SocketAddr>().is_ok()
}

/// After a space, the CSV reader takes quotes for text.
pub(super) fn clean(cell: &str) -> &str {
    let trimmed = cell
        .trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{FEFF}' | '\u{200B}'));
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| !cell.starts_with('"')).map_or(trimmed, str::trim)
}
