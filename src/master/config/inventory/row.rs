//! One device's row. A row that could be misread is refused.

use csv::StringRecord;

use super::header::{Column, Header};
use super::records::{Record, clean, is_ip_address};
use crate::input::Problem;
use crate::master::config::endpoints::EndpointFields;

#[derive(Default)]
pub(in crate::master::config) struct Row<'a> {
    pub(crate) name: &'a str,
    pub(crate) endpoint: EndpointFields<'a>,
    pub(crate) list: Option<&'a str>,
    pub(crate) labels: Vec<(String, String)>,
}

impl<'a> Row<'a> {
    /// `None` for a blank row, and for the header or its repeat in files that were joined.
    pub(super) fn parse(header: &Header, record: &Record<'a>) -> Result<Option<Self>, Problem> {
        if record.has_open_quote {
            return Err(Problem::new("the file ends inside a cell", "close its quotes"));
        }
        match Column::all_of(record.cells) {
            Some(columns) if columns == header.columns => Ok(None),
            Some(_) => {
                let cause = "this header has other columns than the first";
                Err(Problem::new(cause, "split the file here"))
            }
            None if record.cells.iter().all(|cell| clean(cell).is_empty()) => Ok(None),
            None => {
                check_shape(header, record.cells)?;
                Self::from_cells(header, record.cells).map(Some)
            }
        }
    }

    fn from_cells(header: &Header, cells: &'a StringRecord) -> Result<Self, Problem> {
        let mut row = Self::default();
        for (at, cell) in cells.iter().map(clean).enumerate().filter(|(_, cell)| !cell.is_empty()) {
            match header.columns.get(at).unwrap_or(&Column::Untitled) {
                Column::Name => row.name = cell,
                Column::Address => row.endpoint.address = Some(cell),
                Column::UlepId => row.endpoint.ulep_id = Some(parse_ulep_id(cell)?),
                Column::IotKeyFile => row.endpoint.iot_key_file = Some(cell.as_ref()),
                Column::List => row.list = Some(cell),
                Column::Label(name) => row.labels.push((name.clone(), cell.to_owned())),
                Column::Untitled => {
                    let delimiter = char::from(header.delimiter);
                    return Err(Problem::new(
                        format!("column {} has no title", at + 1),
                        format!(
                            "give it one, or put quotes around a cell that holds `{delimiter}`"
                        ),
                    ));
                }
            }
        }
        Ok(row)
    }
}

fn check_shape(header: &Header, cells: &StringRecord) -> Result<(), Problem> {
    let (wanted, delimiter) = (header.columns.len(), char::from(header.delimiter));
    let is_row = |line: &str| {
        line.split(delimiter).count() >= wanted || line.split(delimiter).skip(1).any(is_ip_address)
    };
    if cells.iter().any(|cell| cell.lines().skip(1).any(is_row)) {
        let remedy = "close its quotes, or put it on one line";
        return Err(Problem::new("a cell runs on into other rows", remedy));
    }
    if cells.len() < wanted {
        let cause = format!("it has {} of the header's {wanted} cells", cells.len());
        return Err(Problem::new(cause, "keep the delimiters of empty ones"));
    }
    Ok(())
}

fn parse_ulep_id(cell: &str) -> Result<u64, Problem> {
    let remedy = "write a whole number in plain digits";
    cell.parse().map_err(|_| Problem::new(format!("`{cell:.80}` is no ULEP id"), remedy))
}
