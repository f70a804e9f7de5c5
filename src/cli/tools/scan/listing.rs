//! A catalog as an exchange list's file.

use crate::list::{Access, Entry, Kind};
use crate::text::json;
use crate::wire::{Type, Value};

/// Each table has an empty line before it.
pub(super) fn to_toml<'a>(identifier: &str, entries: impl Iterator<Item = &'a Entry>) -> String {
    let device = device_table(identifier);
    device.into_iter().chain(entries.map(entry_table)).map(|table| format!("\n{table}")).collect()
}

/// `None` for an identifier that no list can have.
pub(super) fn device_table(identifier: &str) -> Option<String> {
    Value::parse(Type::String, identifier.as_bytes()).ok()?;
    Some(format!("\n[device]\nidentifier = {}", json::printable(identifier)))
}

fn entry_table(entry: &Entry) -> String {
    let states = entry.states.iter().map(|(number, name)| (number, name.as_str()));
    let keys = [
        ("index", Some(entry.index().to_string())),
        ("name", Some(json::printable(entry.name()))),
        ("labels", inline_table(entry.labels.pairs())),
        ("type", Some(json::printable(entry.ty().name()))),
        ("unit", entry.unit().map(json::printable)),
        ("description", entry.description().map(json::printable)),
        ("kind", (entry.kind() != Kind::default()).then(|| json::printable(entry.kind().name()))),
        (
            "access",
            (entry.access() != Access::default()).then(|| json::printable(entry.access().name())),
        ),
        ("min", entry.min.as_ref().map(number)),
        ("max", entry.max.as_ref().map(number)),
        ("states", inline_table(states)),
        ("optional", entry.is_optional.then(|| true.to_string())),
    ];
    let lines = keys.into_iter().filter_map(|(key, value)| Some(format!("\n{key} = {}", value?)));
    "\n[[entry]]".to_owned() + &lines.collect::<String>()
}

/// The keys are names or numbers, which need no quotes.
fn inline_table<'a>(
    pairs: impl Iterator<Item = (impl std::fmt::Display, &'a str)>,
) -> Option<String> {
    let pairs: Vec<_> =
        pairs.map(|(key, text)| format!("{key} = {}", json::printable(text))).collect();
    (!pairs.is_empty()).then(|| format!("{{ {} }}", pairs.join(", ")))
}

/// A large float must not look like an integer, of which TOML has only 64 bits.
fn number(value: &Value<'_>) -> String {
    match value {
        Value::Single(number) => format!("{number:?}"),
        Value::Double(number) => format!("{number:?}"),
        _ => value.to_string(),
    }
}
