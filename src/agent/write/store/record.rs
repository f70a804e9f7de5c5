//! A stored value, and whether it still means the same for its entry.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::list::{Binding, Entry, Scaling};
use crate::text::Printable;
use crate::wire::{Decimal, Type, Value};

/// A value, with enough about its entry to tell whether it still means the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::agent) struct Record {
    #[serde(flatten)]
    pub(super) key: Key,
    /// Only for a value from version 1 that no entry has claimed yet. Its unit and state are unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) index: Option<u16>,
    /// The type's tag.
    #[serde(rename = "type")]
    pub(super) tag: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) unit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) state: Option<String>,
    /// Whether it went through a sink with a scale. Otherwise the sink got the value as it is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) scaled: bool,
    pub(super) value: String,
}

/// Which entry a record is for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Key {
    pub(super) name: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) labels: BTreeMap<String, String>,
}

impl Key {
    pub(super) fn of(entry: &Entry) -> Self {
        let labels = entry.labels.pairs().map(|(name, value)| (name.to_owned(), value.to_owned()));
        Self { name: entry.name().to_owned(), labels: labels.collect() }
    }
}

impl Record {
    pub(in crate::agent::write) fn new(
        entry: &Entry,
        binding: &Binding,
        value: &Value<'_>,
    ) -> Self {
        Self {
            key: Key::of(entry),
            index: None,
            tag: entry.ty().tag().to_owned(),
            unit: entry.unit().map(str::to_owned),
            state: entry.state_name(value).map(str::to_owned),
            scaled: sink_scaling(binding).is_some(),
            value: value.to_string(),
        }
    }

    /// The one of `records`, which all have its name and labels, that counts for `entry`. Version 1
    /// kept a value at each index that the entry ever had, and does not say which is the latest.
    pub(super) fn claim(records: &[Self], entry: &Entry) -> Option<Self> {
        let record = match records {
            [only] => only,
            several => several.iter().find(|record| record.index == Some(entry.index().0))?,
        };
        let mut record = record.clone();
        if record.index.take().is_some() {
            let value = Value::parse(entry.ty(), record.value.as_bytes()).ok();
            record.state = value.and_then(|value| entry.state_name(&value)).map(str::to_owned);
            record.unit = entry.unit().map(str::to_owned);
        }
        Some(record)
    }

    /// The value with which the entry's sink gets what it got before.
    pub(super) fn value_for(
        &self,
        entry: &Entry,
        binding: &Binding,
    ) -> Result<Value<'static>, String> {
        let stored_for =
            |what: &str| Printable(&format!("`{}` was stored for {what}", self.value)).to_string();
        let ty = Type::from_tag(self.tag.as_bytes()).filter(|&ty| entry.accepts_type(ty));
        let ty = ty.ok_or_else(|| stored_for(&format!("the type {}", self.tag)))?;
        if self.unit.as_deref() != entry.unit() {
            return Err(stored_for(self.unit.as_deref().unwrap_or("an entry without a unit")));
        }
        let number = |text: &str| Decimal::parse(text.as_bytes()).ok();
        let meant = match (self.scaled, sink_scaling(binding)) {
            (false, Some(scaling)) => {
                number(&self.value).and_then(|raw| scaling.apply(raw)).map(Decimal::plain)
            }
            (true, None) if binding.sink.is_some() => None,
            _ => Some(self.value.clone()),
        };
        let meant = meant.ok_or_else(|| stored_for("a sink with another scale"))?;
        let value = entry
            .parse(meant.as_bytes())
            .map_err(|misfit| format!("`{}` does not fit: {misfit}", Printable(&meant)))?;
        if ty != entry.ty() && number(&value.to_string()) != number(&meant) {
            return Err(stored_for(&format!("a {ty}, and would be rounded")));
        }
        match &self.state {
            Some(state) if entry.state_name(&value).is_some_and(|now| now != state) => {
                Err(stored_for(&format!("the state `{state}`")))
            }
            _ => Ok(value),
        }
    }
}

fn sink_scaling(binding: &Binding) -> Option<Scaling> {
    binding.sink.as_ref()?.scaling.filter(|&scaling| scaling != Scaling::NONE)
}
