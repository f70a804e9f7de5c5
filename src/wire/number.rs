//! Numbers as text.

use lexical_core::format::STANDARD;
use lexical_core::{
    BUFFER_SIZE, FromLexical, FromLexicalWithOptions, ParseFloatOptions, ToLexical,
    ToLexicalWithOptions, WriteFloatOptions,
};

use super::decimal::{Decimal, Inexact};
use super::{Type, ValueError};

pub(super) fn parse_integer(ty: Type, text: &[u8]) -> Result<i128, ValueError> {
    if let Ok(plain) = lexical_core::parse::<i64>(text) {
        return Ok(plain.into());
    }
    match Decimal::parse(text) {
        Ok(number) if number.is_whole() => number.round().ok_or(ValueError::OutOfRange(ty)),
        Ok(_) => Err(ValueError::NotWhole),
        Err(Inexact::TooManyDigits) => Err(ValueError::OutOfRange(ty)),
        Err(Inexact::NotNumber) => Err(ValueError::NotNumber),
    }
}

pub(super) fn parse_float<F>(ty: Type, text: &[u8]) -> Result<F, ValueError>
where
    F: FromLexical + FromLexicalWithOptions<Options = ParseFloatOptions> + Into<f64>,
{
    const COMMA: ParseFloatOptions =
        ParseFloatOptions::builder().decimal_point(b',').build_strict();
    let number = F::from_lexical(text)
        .or_else(|_| F::from_lexical_with_options::<STANDARD>(text, &COMMA))
        .map_err(|_| ValueError::NotNumber)?;
    match number.into().is_finite() {
        true => Ok(number),
        // The parser turns an overflow into infinity; the words for it have no digits.
        false if text.iter().any(u8::is_ascii_digit) => Err(ValueError::OutOfRange(ty)),
        false => Err(ValueError::NotFinite),
    }
}

pub(crate) fn write_integer(number: impl ToLexical, out: &mut Vec<u8>) {
    out.extend_from_slice(lexical_core::write(number, &mut [0; BUFFER_SIZE]));
}

/// Appends the shortest text that reads back as `number`.
pub(crate) fn write_float(
    number: impl ToLexicalWithOptions<Options = WriteFloatOptions>,
    out: &mut Vec<u8>,
) {
    const TRIMMED: WriteFloatOptions =
        WriteFloatOptions::builder().trim_floats(true).build_strict();
    let mut buffer = [0; BUFFER_SIZE];
    out.extend_from_slice(number.to_lexical_with_options::<STANDARD>(&mut buffer, &TRIMMED));
}
