//! Turns a list's file into a list, or says what is wrong with it.

mod entry;
mod key;
mod number;
mod pick;
mod resource;
mod sink;
mod source;

use std::collections::HashMap;
use std::hash::Hash;

use toml::Spanned;

use self::key::remedy_for;
use self::source::SourceChecker;
use super::file::{EntryTable, ListFile};
use super::{Entry, ExchangeList, series};
use crate::input::{Document, FileError};
use crate::wire::{Type, Value, replace_reserved};

pub(super) fn list(document: &Document) -> Result<ExchangeList, FileError> {
    let file: ListFile = document.parse_toml()?;
    let serial = device_text(document, file.device.serial)?;
    let identifier = device_text(document, file.device.identifier)?.unwrap_or_else(|| {
        replace_reserved(&document.path().file_stem().unwrap_or_default().to_string_lossy())
    });

    let mut sources = SourceChecker::new(document, &file.source)?;
    let mut claims = Claims::default();
    let entries = file.entry.iter().map(|table| {
        let (entry, binding) = entry::check(document, table, &mut sources)?;
        claims.add(document, table, &entry)?;
        Ok((entry, binding))
    });
    Ok(ExchangeList::new(serial, identifier, entries.collect::<Result<_, _>>()?))
}

fn device_text(
    document: &Document,
    text: Option<Spanned<String>>,
) -> Result<Option<String>, FileError> {
    let Some(text) = text else { return Ok(None) };
    match Value::parse(Type::String, text.get_ref().as_bytes()) {
        Ok(_) => Ok(Some(text.into_inner())),
        Err(error) => Err(document
            .error(&text, format!("this text cannot be sent: {error}"))
            .remedy(remedy_for(error))),
    }
}

/// What must be unique in a list, each with the offset at which it first stands.
#[derive(Default)]
struct Claims {
    indices: HashMap<u16, usize>,
    names: HashMap<String, usize>,
    series: HashMap<String, usize>,
    topics: HashMap<u8, usize>,
}

impl Claims {
    fn add(
        &mut self,
        document: &Document,
        table: &EntryTable,
        entry: &Entry,
    ) -> Result<(), FileError> {
        let (index, name) = (entry.index().0, entry.name());
        claim(document, &mut self.indices, index, &table.index, "index", "pick an unused index")?;
        claim(
            document,
            &mut self.names,
            name.to_owned(),
            &table.name,
            "name",
            "rename one of them",
        )?;
        for series in
            [Some(series::of_value(entry)), series::of_states(entry)].into_iter().flatten()
        {
            if series::is_taken(&series) {
                return Err(document
                    .error(&table.name, format!("the metric `{series}` is one of the master's own"))
                    .remedy("rename the entry"));
            }
            claim(document, &mut self.series, series, &table.name, "metric", "rename one entry")?;
        }
        if let (Some(topic), Some(place)) = (entry.topic, &table.topic) {
            claim(
                document,
                &mut self.topics,
                topic.number,
                place,
                "topic",
                "pick an unused topic",
            )?;
        }
        Ok(())
    }
}

fn claim<K: Hash + Eq + std::fmt::Display, T>(
    document: &Document,
    claimed: &mut HashMap<K, usize>,
    key: K,
    place: &Spanned<T>,
    what: &str,
    remedy: &str,
) -> Result<(), FileError> {
    if let Some(&first) = claimed.get(&key) {
        let (line, _) = document.line_at(first);
        let problem = format!("the {what} `{key}` is already used on line {line}");
        return Err(document.error(place, problem).remedy(remedy));
    }
    claimed.insert(key, place.span().start);
    Ok(())
}
