//! Values in JSON.

use serde::{Serialize, Serializer};

use super::Value;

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
