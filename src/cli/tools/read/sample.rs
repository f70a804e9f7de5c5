//! One round of reading, as a table, a line and JSON.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;

use crate::cli::tools::item::{Counterpart, Item, MISMATCH};
use crate::text::Printable;
use crate::text::json;
use crate::wire::Json;
use crate::wire::{Code, NoValue, Reading, Value};

pub(super) struct Sample<'a> {
    pub(super) time: String,
    /// Each item, with its reading unless there is a `failure`.
    pub(super) rows: Vec<(Item<'a>, Option<Reading<'static>>)>,
    pub(super) failure: Option<String>,
}

#[derive(Serialize)]
struct SampleView<'a> {
    time: &'a str,
    values: Vec<ItemView<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
}

#[derive(Serialize)]
struct ItemView<'a> {
    index: Option<u16>,
    name: Option<&'a str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    labels: BTreeMap<&'a str, &'a str>,
    code: u8,
    #[serde(rename = "type")]
    ty: Option<&'static str>,
    value: Option<Json<'a>>,
    /// For readers that would round a long integer.
    text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    optional: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl<'a> Sample<'a> {
    pub(super) fn new(rows: Vec<(Item<'a>, Reading<'static>)>) -> Self {
        let rows = rows.into_iter().map(|(item, reading)| (item, Some(reading))).collect();
        Self { time: now(), rows, failure: None }
    }

    pub(super) fn failed(items: Vec<Item<'a>>, cause: String) -> Self {
        Self {
            time: now(),
            rows: items.into_iter().map(|item| (item, None)).collect(),
            failure: Some(cause),
        }
    }

    fn rows(&self) -> impl Iterator<Item = (&Item<'a>, Option<&Reading<'static>>)> {
        self.rows.iter().map(|(item, reading)| (item, reading.as_ref()))
    }

    /// How many items lack a value that they should have.
    pub(super) fn missing(&self) -> usize {
        let is_fine = |item, reading: &Reading<'_>| {
            reading.as_ref().err().is_none_or(|no_value| is_excused(item, no_value))
        };
        self.rows()
            .filter(|&(item, reading)| !reading.is_some_and(|reading| is_fine(item, reading)))
            .count()
    }

    pub(super) fn table(&self) -> Vec<String> {
        let index_of =
            |item: &Item<'_>| item.index().map(|index| index.to_string()).unwrap_or_default();
        let name_of = |item: &Item<'_>| item.id().unwrap_or_default();
        let width_of = |cell: fn(&Item<'_>) -> String| {
            self.rows().map(|(item, _)| cell(item).chars().count()).max().unwrap_or(0)
        };
        let (index_width, name_width) = (width_of(index_of), width_of(name_of));
        let row = |(item, reading): (&Item<'_>, Option<&Reading<'_>>)| {
            let index = format!("{:>index_width$}", index_of(item));
            let name = format!("{:name_width$}", name_of(item));
            let value = reading.map_or_else(|| "-".to_owned(), |reading| for_people(item, reading));
            [index, name, value]
                .into_iter()
                .filter(|cell| !cell.is_empty())
                .collect::<Vec<_>>()
                .join("  ")
        };
        self.rows().map(row).collect()
    }

    /// The time, then `name=value` for each item, with `-` for no value.
    pub(super) fn line(&self) -> String {
        let pair = |(item, reading): (&Item<'_>, Option<&Reading<'_>>)| match reading {
            Some(Ok(Value::String(text))) => format!(" {item}={}", json::printable(text)),
            Some(Ok(value)) => format!(" {item}={value}"),
            _ => format!(" {item}=-"),
        };
        match &self.failure {
            None => self.time.clone() + &self.rows().map(pair).collect::<String>(),
            Some(cause) => format!("{} error={}", self.time, json::printable(cause)),
        }
    }

    pub(super) fn json(&self) -> String {
        let values =
            self.rows().filter_map(|(item, reading)| Some(ItemView::new(item, reading?))).collect();
        json::printable(&SampleView { time: &self.time, values, error: self.failure.as_deref() })
    }
}

fn now() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()
}

/// An optional entry may have no value, but not a garbled one.
fn is_excused(item: &Item<'_>, no_value: &NoValue) -> bool {
    item.is_optional()
        && item.counterpart != Counterpart::Mismatch
        && matches!(no_value, NoValue::Code(Code::NOT_FOUND) | NoValue::Nil)
}

fn cause(item: &Item<'_>, no_value: &NoValue) -> String {
    if item.counterpart == Counterpart::Mismatch {
        MISMATCH.to_owned()
    } else {
        no_value.to_string()
    }
}

fn for_people(item: &Item<'_>, reading: &Reading<'_>) -> String {
    let value = match reading {
        Ok(value) => value,
        Err(no_value) if is_excused(item, no_value) => return "no value (optional)".to_owned(),
        Err(no_value) => return format!("no value: {}", cause(item, no_value)),
    };
    Printable(
        &item.entry.as_ref().map_or_else(|| value.to_string(), |entry| entry.for_people(value)),
    )
    .to_string()
}

impl<'a> ItemView<'a> {
    fn new(item: &'a Item<'a>, reading: &'a Reading<'a>) -> Self {
        let (entry, value) = (item.entry.as_ref(), reading.as_ref().ok());
        Self {
            index: item.index().map(|index| index.0),
            name: item.name(),
            labels: entry.into_iter().flat_map(|entry| entry.labels.pairs()).collect(),
            code: if let Err(NoValue::Code(code)) = reading { code.0 } else { Code::OK.0 },
            ty: value.map(|value| value.ty().name()),
            value: value.map(Json),
            text: value.map(ToString::to_string),
            unit: entry.and_then(|entry| entry.unit()),
            state: entry.zip(value).and_then(|(entry, value)| entry.state_name(value)),
            optional: item.is_optional(),
            error: reading.as_ref().err().map(|no_value| cause(item, no_value)),
        }
    }
}
