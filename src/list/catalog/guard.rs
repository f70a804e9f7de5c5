//! What a writer assigns to the mark's index first, to have the next assignment refused unless its
//! index still stands for the entry that is meant.

use form_urlencoded::Serializer;

use super::encode::with_labels;
use crate::list::Entry;
use crate::wire::{Code, Value};

/// It also names the state that `value` stands for, if there is one.
pub(crate) fn write_guard(entry: &Entry, value: &Value<'_>) -> String {
    let state = entry.states.iter().find(|(number, _)| Some(*number) == value.as_i64());
    identity(entry) + &state.map(state_suffix).unwrap_or_default()
}

/// Whether all that `guard` says is true of `entry`.
pub(crate) fn guard_holds(guard: &[u8], entry: &Entry) -> bool {
    guard.strip_prefix(identity(entry).as_bytes()).is_some_and(|rest| {
        rest.is_empty() || entry.states.iter().any(|state| state_suffix(state).as_bytes() == rest)
    })
}

/// Whether a device took a value without knowing of guards, as after a return to an older release.
pub(crate) fn was_guard_ignored(guard: Code, assignment: Code) -> bool {
    assignment == Code::OK && guard != Code::OK
}

pub(crate) const GUARD_IGNORED: &str =
    "the device no longer checks guards, so the value may have gone to another entry";

fn identity(entry: &Entry) -> String {
    let mut record = Serializer::new(String::new());
    record.append_pair("name", entry.name()).extend_pairs(entry.unit().map(|unit| ("unit", unit)));
    with_labels(record, entry)
}

fn state_suffix((number, name): &(i64, String)) -> String {
    let pair =
        Serializer::new(String::new()).append_pair(&format!("state.{number}"), name).finish();
    format!("&{pair}")
}
