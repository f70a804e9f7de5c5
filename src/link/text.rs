//! Values as text on a link, where the sender may be any small program.

use crate::wire::{Type, Value, ValueError};

/// As in a MarathonTP packet. Also takes spaces around a number, `1` and `0` for a boolean, and
/// any character in a string.
pub(super) fn parse(ty: Type, bytes: &[u8]) -> Result<Value<'static>, ValueError> {
    let text = str::from_utf8(bytes).map_err(|_| ValueError::NotUtf8)?;
    match (ty, text.trim_ascii()) {
        (Type::String, _) => Ok(text.to_owned().into()),
        (Type::Boolean, "0") => Ok(false.into()),
        (Type::Boolean, "1") => Ok(true.into()),
        (_, text) => Value::parse_unambiguous(ty, text).map(Value::into_owned),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_what_small_programs_print_and_guesses_nothing() {
        assert_eq!(parse(Type::Double, b" 21.5\r\n"), Ok(Value::Double(21.5)));
        assert_eq!(parse(Type::Boolean, b"1"), Ok(Value::Boolean(true)));
        assert_eq!(parse(Type::Boolean, b"false"), Ok(Value::Boolean(false)));
        assert_eq!(parse(Type::String, b" 12:30 "), Ok(Value::from(" 12:30 ")));
        assert_eq!(parse(Type::Double, b"1,234"), Err(ValueError::Comma));
        assert_eq!(parse(Type::Byte, b"2.5"), Err(ValueError::NotWhole));
        assert_eq!(parse(Type::String, b"\xE9"), Err(ValueError::NotUtf8));
    }
}
