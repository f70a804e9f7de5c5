//! One round of reading, as a table, a line and JSON.

use std::time::SystemTime;

use serde::Serialize;

use crate::cli::tools::item::Item;
use crate::client::NoAnswer;
use crate::text::Printable;
use crate::text::json;
use crate::wire::Json;
use crate::wire::{Code, NoValue, Reading, Value};

pub(super) struct Sample<'a> {
    pub(super) time: String,
    items: &'a [Item<'a>],
    pub(super) readings: Result<Vec<Reading<'static>>, NoAnswer>,
}

#[derive(Serialize)]
struct SampleView<'a> {
    time: &'a str,
    values: Vec<ItemView<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct ItemView<'a> {
    index: Option<u16>,
    name: Option<&'a str>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl<'a> Sample<'a> {
    pub(super) fn new(
        items: &'a [Item<'a>],
        readings: Result<Vec<Reading<'static>>, NoAnswer>,
    ) -> Self {
        Self {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            items,
            readings,
        }
    }

    /// Each item, with its reading if the device answered.
    pub(super) fn rows(&self) -> impl Iterator<Item = (&Item<'a>, Option<&Reading<'static>>)> {
        let readings = self.readings.as_deref().unwrap_or_default();
        self.items.iter().enumerate().map(|(at, item)| (item, readings.get(at)))
    }

    pub(super) fn missing(&self) -> usize {
        self.rows().filter(|(_, reading)| !matches!(reading, Some(Ok(_)))).count()
    }

    pub(super) fn table(&self) -> Vec<String> {
        let index_of =
            |item: &Item<'_>| item.index().map(|index| index.to_string()).unwrap_or_default();
        let index_width = self.items.iter().map(|item| index_of(item).len()).max().unwrap_or(0);
        let name_width = self.items.iter().filter_map(Item::name).map(str::len).max().unwrap_or(0);
        let row = |(item, reading): (&Item<'_>, Option<&Reading<'_>>)| {
            let index = format!("{:>index_width$}", index_of(item));
            let name = format!("{:name_width$}", item.name().unwrap_or_default());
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
        match &self.readings {
            Ok(_) => self.time.clone() + &self.rows().map(pair).collect::<String>(),
            Err(silence) => {
                format!("{} error={}", self.time, json::printable(&silence.to_string()))
            }
        }
    }

    pub(super) fn json(&self) -> String {
        let values =
            self.rows().filter_map(|(item, reading)| Some(ItemView::new(item, reading?))).collect();
        let error = self.readings.as_ref().err().map(ToString::to_string);
        json::printable(&SampleView { time: &self.time, values, error })
    }
}

fn for_people(item: &Item<'_>, reading: &Reading<'_>) -> String {
    let value = match reading {
        Ok(value) => value,
        Err(no_value) => return format!("no value: {no_value}"),
    };
    Printable(&item.entry.map_or_else(|| value.to_string(), |entry| entry.for_people(value)))
        .to_string()
}

impl<'a> ItemView<'a> {
    fn new(item: &Item<'a>, reading: &'a Reading<'a>) -> Self {
        let value = reading.as_ref().ok();
        Self {
            index: item.index().map(|index| index.0),
            name: item.name(),
            code: if let Err(NoValue::Code(code)) = reading { code.0 } else { Code::OK.0 },
            ty: value.map(|value| value.ty().name()),
            value: value.map(Json),
            text: value.map(ToString::to_string),
            unit: item.entry.and_then(|entry| entry.unit()),
            state: item.entry.zip(value).and_then(|(entry, value)| entry.state_name(value)),
            error: reading.as_ref().err().map(ToString::to_string),
        }
    }
}
