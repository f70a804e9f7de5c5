//! Finds a value in what a source gave.

use crate::list::Extraction;
use crate::wire::{Decimal, MAX_STRING, Type, Value, ValueError, replace_reserved};

pub(super) fn value(output: &str, how: &Extraction, ty: Type) -> Result<Value<'static>, String> {
    let text = select(output.trim_start_matches('\u{FEFF}'), how)?;
    let value = match (ty, how.scaling) {
        (Type::String, _) => Ok(Value::from(string(text))),
        (Type::Boolean, _) => boolean(text),
        (_, Some((scale, offset))) => scaled(text, scale, offset, ty),
        (_, None) => Value::parse_unambiguous(ty, text).map(Value::into_owned),
    };
    value.map_err(|error| format!("`{text:.60}` is not a valid {ty}: {error}"))
}

fn select<'a>(output: &'a str, how: &Extraction) -> Result<&'a str, String> {
    let (line, after_start) = match &how.line {
        None => (output, output),
        Some(start) => output
            .lines()
            .find_map(|line| Some((line, line.trim_start().strip_prefix(start.trim_start())?)))
            .ok_or_else(|| format!("no line starts with `{start}`"))?,
    };
    match how.field {
        Some(field) => line
            .split_whitespace()
            .nth(field.get() - 1)
            .ok_or_else(|| format!("there is no field {field}")),
        // Device trees end their strings with a NUL.
        None => Ok(after_start.trim_matches(|edge: char| edge.is_whitespace() || edge == '\0')),
    }
}

fn string(text: &str) -> String {
    let mut text = replace_reserved(text);
    while text.len() > MAX_STRING {
        text.pop();
    }
    text
}

fn boolean(text: &str) -> Result<Value<'static>, ValueError> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "true" | "on" | "yes" => Ok(Value::Boolean(true)),
        "0" | "false" | "off" | "no" => Ok(Value::Boolean(false)),
        _ => Err(ValueError::NotBoolean),
    }
}

/// Works in decimal, so that 3 × 0.1 is 0.3 and a long keeps every digit.
fn scaled(
    text: &str,
    scale: Decimal,
    offset: Decimal,
    ty: Type,
) -> Result<Value<'static>, ValueError> {
    let approximate = Value::parse_unambiguous(Type::Double, text)?.as_f64().unwrap_or_default();
    let exact = Decimal::parse(text.as_bytes()).ok().and_then(|raw| raw.scaled(scale, offset));
    let result = match exact {
        Some(exact) => exact,
        None => {
            let float = |factor: Decimal| factor.to_string().parse().unwrap_or(f64::NAN);
            let text = format!("{:e}", approximate * float(scale) + float(offset));
            Decimal::parse(text.as_bytes()).map_err(|_| ValueError::OutOfRange(ty))?
        }
    };
    if ty.is_integer() {
        Value::integer(ty, result.round().ok_or(ValueError::OutOfRange(ty))?)
    } else {
        Value::parse(ty, result.to_string().as_bytes()).map(Value::into_owned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::list_of;

    fn extract(ty: &str, keys: &str, output: &str) -> Result<String, String> {
        let list = list_of(&[("x", ty, &format!("source = {{ file = 'f', {keys} }}"))]);
        let entry = &list.entries()[0];
        value(
            output,
            &list.binding(crate::list::Position(0)).source.as_ref().unwrap().extraction,
            entry.ty(),
        )
        .map(|value| value.to_string())
    }

    #[test]
    fn values_are_found_and_scaled_exactly() {
        let meminfo = "MemTotal:  8 kB\nMemFree:   3 kB\n";
        for (ty, keys, output, expected) in [
            ("double", "scale = 0.1", "3\n", "0.3"),
            ("single", "scale = 0.1, offset = -40", "617", "21.7"),
            ("long", "scale = 1, offset = 1", "9007199254740992", "9007199254740993"),
            ("byte", "scale = 0.001", "45500", "46"),
            ("short", "scale = 0.001", "-45499", "-45"),
            ("ushort", "offset = 273", "-3", "270"),
            ("double", "scale = 2, offset = 1", "1e300", "2e300"),
            ("long", "line = 'MemFree:', field = 2, scale = 1024", meminfo, "3072"),
            ("short", "line = 'signal:', field = 2", "\tsignal: -52 dBm", "-52"),
            ("string", "line = 'NAME='", "ID=x\nNAME=Pump 2\r\n", "Pump 2"),
            ("single", "field = 3", "0.5 0.25\t0.125 1/99", "0.125"),
            ("boolean", "", "1\n", "True"),
            ("boolean", "", "OFF", "False"),
            ("string", "", "{12:30}\0", "｛12：30｝"),
        ] {
            assert_eq!(extract(ty, keys, output).as_deref(), Ok(expected), "{keys}");
        }
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(extract("string", "", &":".repeat(600)).unwrap(), "：".repeat(170));
    }

    #[test]
    fn a_failure_says_what_was_found() {
        for (ty, keys, output, expected) in [
            ("long", "line = 'Swap'", "Mem: 1", "no line starts with `Swap`"),
            ("long", "field = 3", "1 2", "there is no field 3"),
            ("long", "", "", "`` is not a valid long: it is not a number"),
            ("long", "", "1.5", "`1.5` is not a valid long: it is not a whole number"),
            (
                "double",
                "scale = 2",
                "1,234",
                "`1,234` is not a valid double: a comma in a number is ambiguous",
            ),
            ("double", "", "nan", "`nan` is not a valid double: it is not finite"),
            (
                "byte",
                "scale = 10",
                "26",
                "`26` is not a valid byte: it is outside the range of byte (0 to 255)",
            ),
        ] {
            assert_eq!(extract(ty, keys, output).unwrap_err(), expected);
        }
    }
}
