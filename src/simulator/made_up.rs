//! The rows and values that simulated devices have.

use std::f64::consts::TAU;

use crate::list::{Entry, EntryLabels, ExchangeList, Kind};
use crate::wire::{Index, Type, Value};

/// For each entry with rows, unless it has room for fewer.
pub(super) const ROWS: u16 = 3;

/// Their labels are `disk="disk0"`, `disk="disk1"` and so on.
pub(super) fn rows(list: &ExchangeList) -> Vec<Entry> {
    let templates = list.templates();
    let rows = templates.flat_map(|(_, entry, rows)| {
        (0..rows.count.min(ROWS)).map(move |number| {
            let mut labels = EntryLabels::default();
            rows.label_names.iter().for_each(|name| labels.set(name, &format!("{name}{number}")));
            entry.row(Index(entry.index().0 + number), &labels)
        })
    });
    rows.collect()
}

/// A value that drifts within the entry's bounds, once round in a minute.
#[expect(clippy::cast_possible_truncation, reason = "made-up values may be rounded")]
pub(super) fn moving_value(
    entry: &Entry,
    initial: &Option<Value<'_>>,
    seconds: f64,
    phase: f64,
) -> Option<Value<'static>> {
    let turns = seconds / 60.0 + phase;
    let swing = (turns * TAU).sin() / 2.0 + 0.5;
    let number_of = |value: &Option<Value<'_>>| value.as_ref().and_then(Value::as_f64);
    let usual = number_of(initial).filter(|&usual| usual > 0.0).unwrap_or(50.0);
    let (min, max) = (number_of(&entry.min), number_of(&entry.max));
    let low = min.unwrap_or(max.map_or(usual * 0.8, |max| (max - usual).min(0.0)));
    let high = max.unwrap_or(low + usual * 0.4);
    let number = match entry.kind() {
        Kind::Counter => seconds + phase.fract() * 1000.0,
        Kind::Gauge => low + (high - low) * swing,
    };
    let hundredths = (number * 100.0).round() / 100.0;
    match entry.ty() {
        Type::Boolean => Some(Value::Boolean(swing > 0.5)),
        Type::String => Some(Value::from(format!("step {}", (turns * 12.0) as u64))),
        Type::Single => Some(Value::Single(hundredths as f32)),
        Type::Double => Some(Value::Double(hundredths)),
        ty if entry.states.is_empty() => Value::integer(ty, (number as i64).into()).ok(),
        ty => Value::integer(ty, entry.states[turns as usize % entry.states.len()].0.into()).ok(),
    }
    .filter(|value| value.check().is_ok())
}
