//! Escaping text for terminals, logs, JSON and packet fields.

use std::fmt::{self, Write as _};

/// Shows text from a file or a device with its control characters escaped, so that it can neither
/// drive a terminal nor forge a log line.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            _ if is_unprintable(character) => character.escape_default().fmt(f),
            _ => f.write_char(character),
        })
    }
}

/// A control character, or one that reorders the text around it.
pub(crate) fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Lines of JSON.
pub(crate) mod json {
    use serde::Serialize;

    use super::is_unprintable;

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
}

/// Percent-encoding, which makes any text safe for a packet field.
pub(crate) mod percent {
    use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

    pub(crate) fn encode(text: &str) -> String {
        utf8_percent_encode(text, ESCAPED).to_string()
    }

    /// `None` unless the decoded text is UTF-8 and each `%` is followed by two hex digits.
    pub(crate) fn decode(word: &[u8]) -> Option<String> {
        let text = percent_decode(word).decode_utf8().ok()?;
        let escapes = word.iter().filter(|&&byte| byte == b'%').count();
        (text.len() + 2 * escapes == word.len()).then(|| text.into_owned())
    }

    pub(crate) fn hex_byte(digits: [u8; 2]) -> Option<u8> {
        let [high, low] = digits.map(|digit| char::from(digit).to_digit(16));
        (high? * 16 + low?).try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        let shown = Printable("a\x1b[2J\n\u{9b}\u{202e}é").to_string();
        assert_eq!(shown, r"a\u{1b}[2J\n\u{9b}\u{202e}é");
    }

    #[test]
    fn a_word_decodes_only_if_each_escape_is_whole() {
        assert_eq!(percent::encode("a-b._ é%~"), "a-b._%20%C3%A9%25%7E");
        assert_eq!(percent::decode(b"%c3%A9%25").as_deref(), Some("é%"));
        for word in ["%", "a%2", "%zz", "%%41", "%FF"] {
            assert_eq!(percent::decode(word.as_bytes()), None, "{word}");
        }
    }
}
