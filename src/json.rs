//! Values in JSON.

use serde::{Serialize, Serializer};

use crate::input::is_unprintable;
use crate::wire::Value;

/// A JSON boolean, string or number, with every digit of an integer and no extra ones in a float.
pub(crate) struct Json<'a>(pub(crate) &'a Value<'a>);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Boolean(flag) => flag.serialize(serializer),
            Value::Single(number) => number.serialize(serializer),
            Value::Double(number) => number.serialize(serializer),
            Value::String(text) => text.serialize(serializer),
            integer => integer.as_i64().serialize(serializer),
        }
    }
}

/// Seconds since 1970, to the millisecond.
pub(crate) fn unix_seconds(time: std::time::SystemTime) -> f64 {
    time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_millis() as f64 / 1000.0
}

/// JSON on one line, safe for a terminal. A string in this form is valid TOML too.
pub(crate) fn printable(value: &(impl Serialize + ?Sized)) -> String {
    let mut line = String::new();
    for character in serde_json::to_string(value).unwrap_or_default().chars() {
        match is_unprintable(character) {
            true => line.push_str(&format!("\\u{:04x}", u32::from(character))),
            false => line.push(character),
        }
    }
    line
}
