//! Finds a sheet's header, and with it the delimiter and what each column means.

use csv::StringRecord;

use super::records::{clean, first_record, is_ip_address};
use crate::input::{Document, FileError, Problem};
use crate::master::config::labels;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be.
const MAX_TITLE_LINES: usize = 50;

pub(super) struct Header {
    /// Where it starts in the sheet.
    pub(super) offset: usize,
    pub(super) delimiter: u8,
    pub(super) columns: Vec<Column>,
}

#[derive(PartialEq, Eq)]
pub(super) enum Column {
    Name,
    Address,
    UlepId,
    IotKeyFile,
    List,
    Label(String),
    Untitled,
}

impl Header {
    pub(super) fn is_one(line: &str) -> bool {
        DELIMITERS.iter().any(|&delimiter| Column::all_of(&first_record(line, delimiter)).is_some())
    }

    pub(super) fn find(sheet: &Document) -> Result<Self, FileError> {
        const REMEDY: &str = "start with a row that has the titles `name` and `address`";
        let mut offset = 0;
        for line in sheet.text().split_inclusive('\n').take(MAX_TITLE_LINES) {
            let rows = DELIMITERS.map(|delimiter| (delimiter, first_record(line, delimiter)));
            // A title may have a line break in it.
            if let Some(&(delimiter, _)) =
                rows.iter().find(|(_, row)| Column::all_of(row).is_some())
                && let Some(columns) =
                    Column::all_of(&first_record(&sheet.text()[offset..], delimiter))
            {
                check_titles(&columns).map_err(|problem| sheet.problem_at(offset, problem))?;
                return Ok(Self { offset, delimiter, columns });
            }
            if rows.iter().flat_map(|(_, cells)| cells).any(is_ip_address) {
                let cause = "this looks like a device, but no header comes before it";
                return Err(sheet.error_at(offset, cause).remedy(REMEDY));
            }
            offset += line.len();
        }
        Err(sheet.error_at(0, "the file has no header").remedy(REMEDY))
    }
}

fn check_titles(columns: &[Column]) -> Result<(), Problem> {
    for (at, column) in columns.iter().enumerate() {
        if *column != Column::Untitled && columns[..at].contains(column) {
            let cause = format!("column {} has the same title as an earlier one", at + 1);
            return Err(Problem::new(cause, "rename or remove one"));
        }
        if let Column::Label(name) = column {
            labels::check_name(name)?;
        }
    }
    Ok(())
}

impl Column {
    fn titled(title: &str) -> Self {
        let title = clean(title).to_lowercase().replace([' ', '-', '\n'], "_").replace('\r', "");
        match title.as_str() {
            "name" => Self::Name,
            "address" => Self::Address,
            "ulep_id" => Self::UlepId,
            "iot_key_file" => Self::IotKeyFile,
            "list" => Self::List,
            "" => Self::Untitled,
            _ => Self::Label(title),
        }
    }

    /// The columns, if `cells` are a header: one with a name and a way to reach a device.
    pub(super) fn all_of(cells: &StringRecord) -> Option<Vec<Self>> {
        cells.iter().find(|cell| clean(cell).eq_ignore_ascii_case("name"))?;
        let mut columns: Vec<_> = cells.iter().map(Self::titled).collect();
        while columns.pop_if(|last| *last == Self::Untitled).is_some() {}
        let endpoints = [Self::Address, Self::UlepId, Self::IotKeyFile];
        endpoints.iter().any(|endpoint| columns.contains(endpoint)).then_some(columns)
    }
}
