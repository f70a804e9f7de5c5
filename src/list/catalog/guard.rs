//! What a writer assigns to the mark's index first, to have the next assignment refused unless its
//! index still stands for the entry that is meant.

use form_urlencoded::Serializer;

use super::encode::with_labels;
use crate::list::Entry;
use crate::wire::{Code, Value};

/// It also names the state that `value` stands for, if there is one.
pub(crate) fn write_guard(entry: &Entry, value: &Value<'_>) -> String {
    guard_text(entry, entry.states.iter().find(|(number, _)| Some(*number) == value.as_i64()))
}

/// Whether all that `guard` says is true of `entry`.
pub(crate) fn guard_holds(guard: &[u8], entry: &Entry) -> bool {
    let mut states = std::iter::once(None).chain(entry.states.iter().map(Some));
    states.any(|state| guard_text(entry, state).as_bytes() == guard)
}

/// Whether a device took a value without knowing of guards, as after a return to an older release.
pub(crate) fn was_guard_ignored(guard: Code, assignment: Code) -> bool {
    assignment == Code::OK && guard != Code::OK
}

pub(crate) const GUARD_IGNORED: &str =
    "the device no longer checks guards, so the value may have gone to another entry";

fn guard_text(entry: &Entry, state: Option<&(i64, String)>) -> String {
    let mut record = Serializer::new(String::new());
    record.append_pair("name", entry.name()).extend_pairs(entry.unit().map(|unit| ("unit", unit)));
    Serializer::for_suffix(with_labels(record, entry), 0)
        .extend_pairs(state.map(|(number, name)| (format!("state.{number}"), name)))
        .finish()
}
