//! An entry's value as the API gives it, or why it has none.

use serde::{Serialize, Serializer};

use crate::list::Entry;
use crate::wire::{Json, Value};

#[derive(Serialize)]
pub(super) struct ShownValue<'a> {
    #[serde(serialize_with = "as_json")]
    value: Option<Value<'a>>,
    /// JavaScript would round a long integer.
    text: Option<String>,
    state: Option<&'a str>,
    error: Option<String>,
}

impl<'a> ShownValue<'a> {
    pub(super) fn new(entry: &'a Entry, value: Option<Value<'a>>, error: Option<String>) -> Self {
        Self {
            text: value.as_ref().map(ToString::to_string),
            state: value.as_ref().and_then(|value| entry.state_name(value)),
            value,
            error,
        }
    }
}

fn as_json<S: Serializer>(value: &Option<Value<'_>>, out: S) -> Result<S::Ok, S::Error> {
    value.as_ref().map(Json).serialize(out)
}
