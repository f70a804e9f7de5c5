//! Any text as one word that fits a packet's field.

use std::fmt::Write;

/// Writes `%XX` for each byte that is not a letter, a digit or one of `-._`.
pub(crate) fn encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut word, byte| {
        if byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
            word.push(byte.into());
        } else {
            let _ = write!(word, "%{byte:02X}");
        }
        word
    })
}

pub(crate) fn decode(mut word: &[u8]) -> Option<String> {
    let mut bytes = Vec::new();
    while let Some(&byte) = word.split_off_first() {
        bytes.push(match byte {
            b'%' => hex_byte(word.split_off(..2)?.try_into().ok()?)?,
            _ => byte,
        });
    }
    String::from_utf8(bytes).ok()
}

pub(crate) fn hex_byte(digits: [u8; 2]) -> Option<u8> {
    let [high, low] = digits.map(|digit| char::from(digit).to_digit(16));
    (high? * 16 + low?).try_into().ok()
}
