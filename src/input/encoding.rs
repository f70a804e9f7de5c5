//! Turns a file's bytes into text, however an editor or a spreadsheet saved it.

/// A file's text.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Decoded {
    pub(super) text: String,
    /// Set if the file was taken for Windows-1252: where its first such letter is in `text`.
    pub(super) guessed_at: Option<usize>,
}

/// Bytes that could mean several things, or nothing.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Undecodable {
    /// The text up to the trouble.
    pub(super) before: String,
    pub(super) problem: &'static str,
}

/// Where Windows-1252 differs from Latin-1: bytes 0x80 to 0x9F. U+FFFD marks the unassigned ones.
const WINDOWS_1252: &str = "€\u{FFFD}‚ƒ„…†‡ˆ‰Š‹Œ\u{FFFD}Ž\u{FFFD}\u{FFFD}‘’“”•–—˜™š›œ\u{FFFD}žŸ";

pub(super) fn decode(bytes: Vec<u8>) -> Result<Decoded, Undecodable> {
    let mut decoded = match *bytes.as_slice() {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => match String::from_utf8(bytes) {
            Ok(text) => Decoded { text, guessed_at: None },
            Err(error) => windows_1252(error.as_bytes())?,
        },
    };
    let text = &mut decoded.text;
    if let Some(at) = text.find('\0') {
        text.truncate(at);
        return Err(Undecodable { before: decoded.text, problem: "this is not a text file" });
    }
    text.drain(..text.len() - text.trim_start_matches('\u{FEFF}').len());
    if text.contains('\r') && !text.contains('\n') {
        *text = text.replace('\r', "\n");
    }
    Ok(decoded)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Decoded, Undecodable> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    let complete = char::decode_utf16(pairs.iter().copied().map(unit))
        .all(|character| character.map(|character| text.push(character)).is_ok());
    if complete && odd_byte.is_empty() {
        Ok(Decoded { text, guessed_at: None })
    } else {
        Err(Undecodable { before: text, problem: "this UTF-16 text is damaged or cut short" })
    }
}

/// Nothing names a file's code page. Western text has its accented letters one or two at a time;
/// Cyrillic, Greek or Asian text has runs of them, and damaged UTF-8 has valid sequences too.
fn windows_1252(bytes: &[u8]) -> Result<Decoded, Undecodable> {
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    if has_utf8 {
        let before = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).to_owned();
        return Err(Undecodable {
            before,
            problem: "this line is in another encoding than the rest",
        });
    }
    let mut text = String::with_capacity(bytes.len());
    let mut run = 0;
    for &byte in bytes {
        run = if byte.is_ascii() { 0 } else { run + 1 };
        let special = byte.checked_sub(0x80).and_then(|at| WINDOWS_1252.chars().nth(at.into()));
        if run > 2 || special == Some(char::REPLACEMENT_CHARACTER) {
            let problem =
                "this line is neither UTF-8 nor Western European text, so its code page is unknown";
            return Err(Undecodable { before: text, problem });
        }
        text.push(special.unwrap_or(byte.into()));
    }
    Ok(Decoded { text, guessed_at: bytes.iter().position(|byte| !byte.is_ascii()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "site = \"Québec – 5 €\"\n";

    fn text_of(bytes: impl Into<Vec<u8>>) -> String {
        decode(bytes.into()).unwrap().text
    }

    #[test]
    fn unicode_is_read_with_or_without_a_mark() {
        for text in [TEXT.to_owned(), format!("\u{FEFF}{TEXT}")] {
            let units = || text.encode_utf16();
            assert_eq!(text_of(text.clone()), TEXT);
            assert_eq!(text_of(units().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), TEXT);
            assert_eq!(text_of(units().flat_map(u16::to_be_bytes).collect::<Vec<_>>()), TEXT);
        }
    }

    #[test]
    fn western_text_is_read_and_marked_as_a_guess() {
        let decoded = decode(b"site = \"Qu\xe9bec \x96 5 \x80\"\n".to_vec());
        assert_eq!(decoded, Ok(Decoded { text: TEXT.to_owned(), guessed_at: Some(10) }));
        assert_eq!(WINDOWS_1252.chars().count(), 32);
    }

    #[test]
    fn carriage_returns_alone_end_lines() {
        assert_eq!(text_of("a\rb\r"), "a\nb\n");
    }

    #[test]
    fn other_bytes_are_refused_where_they_start() {
        for (bytes, before) in [
            (&b"a\n\xcc\xee\xf1\xea\xe2\xe0"[..], "a\nÌî"),
            (b"caf\xc3\xa9\ncaf\xe9", "café\ncaf"),
            (b"a\0\n\0b", "a\n"),
            (b"PK\x03\x04\0\0", "PK\x03\x04"),
        ] {
            assert_eq!(decode(bytes.to_vec()).unwrap_err().before, before);
        }
    }
}
