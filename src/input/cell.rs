//! Reads a setting from a spreadsheet's cell, where numbers and words all come as text.

use serde::de::value::Error;
use serde::de::{DeserializeOwned, Deserializer, IntoDeserializer, Visitor};

use super::Problem;
use super::error::reword;

pub(crate) fn parse_cell<T: DeserializeOwned>(cell: &str) -> Result<T, Problem> {
    T::deserialize(Cell(cell)).map_err(|error| reword(&error.to_string()))
}

struct Cell<'a>(&'a str);

impl Cell<'_> {
    fn mismatch(&self, remedy: &str) -> Error {
        Problem::new(format!("`{:.80}` does not fit", self.0), remedy).raise()
    }
}

impl<'de> Deserializer<'de> for Cell<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.0)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0.to_lowercase().as_str() {
            "true" | "yes" | "1" => visitor.visit_bool(true),
            "false" | "no" | "0" => visitor.visit_bool(false),
            _ => Err(self.mismatch("write true or false")),
        }
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u16<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        // Tools such as pandas write 7 as `7.0` if the column has empty cells.
        let number = self.0.strip_suffix(".0").unwrap_or(self.0).parse();
        visitor
            .visit_u64(number.map_err(|_| self.mismatch("write a whole number in plain digits"))?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        // A spreadsheet takes `1.0` for a number, and saves it as `1` or `1,0`.
        let number = self.0.replace(',', ".").parse::<f64>().ok();
        let is_meant = |choice: &&str| {
            choice.eq_ignore_ascii_case(self.0)
                || number.is_some_and(|own| choice.parse() == Ok(own))
        };
        visitor.visit_enum(
            choices.iter().copied().find(is_meant).unwrap_or(self.0).into_deserializer(),
        )
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u32 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
