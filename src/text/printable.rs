//! Text that is safe to show.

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        let shown = Printable("a\x1b[2J\n\u{9b}\u{202e}é").to_string();
        assert_eq!(shown, r"a\u{1b}[2J\n\u{9b}\u{202e}é");
    }
}
