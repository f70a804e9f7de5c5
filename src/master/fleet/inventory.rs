//! Reads an inventory: CSV, as spreadsheets save it.

use std::net::{IpAddr, SocketAddr};

use csv::StringRecord;

use super::endpoint::Ways;
use super::loader::Fault;
use super::{MAX_DEVICES, labels, too_many_devices};
use crate::input::{Document, FileError};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be.
const MAX_TITLE_LINES: usize = 50;

#[derive(Default)]
pub(super) struct Row<'a> {
    pub(super) name: &'a str,
    pub(super) ways: Ways<'a>,
    pub(super) list: Option<&'a str>,
    pub(super) labels: Vec<(String, String)>,
}

#[derive(PartialEq, Eq)]
enum Column {
    Name,
    Address,
    UlepId,
    IotKeyFile,
    List,
    Label(String),
    Untitled,
}

impl Column {
    fn titled(title: &str) -> Self {
        match clean(title).to_lowercase().replace([' ', '-', '\n'], "_").replace('\r', "").as_str()
        {
            "name" => Self::Name,
            "address" => Self::Address,
            "ulep_id" => Self::UlepId,
            "iot_key_file" => Self::IotKeyFile,
            "list" => Self::List,
            "" => Self::Untitled,
            label => Self::Label(label.to_owned()),
        }
    }

    /// The columns, if `record` is a header: one with a name and a way to reach a device.
    fn all_of(record: &StringRecord) -> Option<Vec<Self>> {
        record.iter().find(|cell| clean(cell).eq_ignore_ascii_case("name"))?;
        let mut columns: Vec<_> = record.iter().map(Self::titled).collect();
        while columns.pop_if(|last| *last == Self::Untitled).is_some() {}
        let ways = [Self::Address, Self::UlepId, Self::IotKeyFile];
        ways.iter().any(|way| columns.contains(way)).then_some(columns)
    }
}

struct Header {
    offset: usize,
    delimiter: u8,
    columns: Vec<Column>,
}

pub(super) fn read(
    sheet: &Document,
    mut take: impl FnMut(Row<'_>) -> Result<(), Fault>,
) -> Result<(), FileError> {
    let header = find_header(sheet)?;
    header.check().map_err(|message| sheet.explain_at(header.offset, &message))?;
    let table = &sheet.text()[header.offset..];
    if table
        .lines()
        .filter(|line| line.contains(char::is_alphanumeric))
        .nth(MAX_DEVICES + 1)
        .is_some()
    {
        return Err(too_many_devices(sheet.path()));
    }

    let (mut reader, mut record) = (reader(table, header.delimiter), StringRecord::new());
    let unread = |reader: &csv::Reader<_>| {
        table.get(usize::try_from(reader.position().byte()).unwrap_or(0)..).unwrap_or_default()
    };
    loop {
        let rest = unread(&reader).trim_start_matches(['\r', '\n']);
        let offset = sheet.text().len() - rest.len();
        if !reader.read_record(&mut record).map_err(|error| sheet.error_at(offset, error))? {
            return Ok(());
        }
        let row = match Column::all_of(&record) {
            _ if unread(&reader).is_empty() && header.ends_in_quotes(rest, &record) => {
                Err("the file ends inside a cell; close its quotes".to_owned())
            }
            // The header's own row, or a repeat in files that were joined.
            Some(columns) if columns == header.columns => continue,
            Some(_) => {
                Err("this header has other columns than the first; split the file here".to_owned())
            }
            None if record.iter().all(|cell| clean(cell).is_empty()) => continue,
            None => header.row(&record),
        };
        row.map_err(Fault::from).and_then(&mut take).map_err(|fault| match fault {
            Fault::Here(message) => {
                sheet.explain_at(offset, &format!("row {}: {message}", sheet.line_at(offset).0))
            }
            elsewhere => elsewhere.at(sheet, offset),
        })?;
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

fn first_record(text: &str, delimiter: u8) -> StringRecord {
    reader(text, delimiter).records().flatten().next().unwrap_or_default()
}

fn is_ip_address(cell: &str) -> bool {
    clean(cell).parse::<IpAddr>().is_ok() || clean(cell).parse::<SocketAddr>().is_ok()
}

/// After a space, the CSV reader takes quotes for text.
fn clean(cell: &str) -> &str {
    let trimmed = cell
        .trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{FEFF}' | '\u{200B}'));
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| !cell.starts_with('"')).map_or(trimmed, str::trim)
}

fn find_header(sheet: &Document) -> Result<Header, FileError> {
    const WANTED: &str = "start with a row that has the titles `name` and `address`";
    let mut offset = 0;
    for line in sheet.text().split_inclusive('\n').take(MAX_TITLE_LINES) {
        let rows = DELIMITERS.map(|delimiter| (delimiter, first_record(line, delimiter)));
        // A title may have a line break in it.
        if let Some(&(delimiter, _)) = rows.iter().find(|(_, row)| Column::all_of(row).is_some())
            && let Some(columns) = Column::all_of(&first_record(&sheet.text()[offset..], delimiter))
        {
            return Ok(Header { offset, delimiter, columns });
        }
        if rows.iter().flat_map(|(_, cells)| cells).any(is_ip_address) {
            return Err(sheet
                .error_at(offset, "this looks like a device, but no header comes before it")
                .remedy(WANTED));
        }
        offset += line.len();
    }
    Err(sheet.error_at(0, "the file has no header").remedy(WANTED))
}

impl Header {
    fn check(&self) -> Result<(), String> {
        let mut titled =
            self.columns.iter().enumerate().filter(|(_, column)| **column != Column::Untitled);
        titled.try_for_each(|(at, column)| match column {
            _ if self.columns[..at].contains(column) => Err(format!(
                "column {} has the same title as an earlier one; rename or remove one",
                at + 1
            )),
            Column::Label(name) => labels::check_name(name),
            _ => Ok(()),
        })
    }

    /// The CSV reader closes an open quote at the end of `text`, the last record, without a word.
    fn ends_in_quotes(&self, text: &str, record: &StringRecord) -> bool {
        let last_cell = record.iter().next_back().unwrap_or_default();
        text.strip_suffix(&format!("\"{}", last_cell.replace('"', "\"\"")))
            .is_some_and(|before| before.bytes().last().is_none_or(|last| last == self.delimiter))
    }

    fn row<'r>(&self, record: &'r StringRecord) -> Result<Row<'r>, String> {
        let wanted = self.columns.len();
        let delimiter = char::from(self.delimiter);
        let is_row = |line: &str| {
            line.split(delimiter).count() >= wanted
                || line.split(delimiter).skip(1).any(is_ip_address)
        };
        if record.iter().any(|cell| cell.lines().skip(1).any(is_row)) {
            return Err("a cell runs on into other rows; close its quotes, or put it on one line"
                .to_owned());
        }
        if record.len() < wanted {
            return Err(format!(
                "it has {} of the header's {wanted} cells; keep the delimiters of empty ones",
                record.len()
            ));
        }

        let mut row = Row::default();
        for (at, cell) in record.iter().map(clean).enumerate().filter(|(_, cell)| !cell.is_empty())
        {
            match self.columns.get(at).unwrap_or(&Column::Untitled) {
                Column::Name => row.name = cell,
                Column::Address => row.ways.address = Some(cell),
                Column::UlepId => {
                    let no_id = |_| {
                        format!("`{cell:.80}` is no ULEP id; write a whole number in plain digits")
                    };
                    row.ways.ulep_id = Some(cell.parse().map_err(no_id)?);
                }
                Column::IotKeyFile => row.ways.iot_key_file = Some(cell.as_ref()),
                Column::List => row.list = Some(cell),
                Column::Label(name) => row.labels.push((name.clone(), cell.to_owned())),
                Column::Untitled => {
                    return Err(format!(
                        "column {} has no title; give it one, or put quotes around a cell that holds `{delimiter}`",
                        at + 1
                    ));
                }
            }
        }
        Ok(row)
    }
}
