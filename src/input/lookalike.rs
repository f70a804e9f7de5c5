//! Characters that pass for TOML's own, and come with text pasted from a page or a document.

use super::Problem;

/// The first such character on `line` that is in neither a string nor a comment.
pub(super) fn find(line: &str) -> Option<Problem> {
    let (mut characters, mut open_quote) = (line.chars(), None);
    while let Some(character) = characters.next() {
        match (open_quote, character) {
            (None, '#') => break,
            (None, '"' | '\'') => open_quote = Some(character),
            (None, _) if !character.is_ascii() => return describe(character),
            (Some('"'), '\\') => _ = characters.next(),
            (Some(quote), _) if quote == character => open_quote = None,
            _ => {}
        }
    }
    None
}

fn describe(character: char) -> Option<Problem> {
    let (name, remedy) = match character {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => ("a no-break space", "use a plain space"),
        '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}' => {
            ("an invisible character", "type the line again")
        }
        '‘'..='‟' | '«' | '»' | '´' => ("a typographic quote", "use a plain \""),
        '‐'..='―' | '−' => ("a typographic dash", "use a plain -"),
        '！'..='～' => ("a fullwidth character", "use its ASCII form"),
        _ if character.is_whitespace() => ("a special space", "use a plain space"),
        _ => return None,
    };
    Some(Problem::new(format!("the line has {name} (U+{:04X})", u32::from(character)), remedy))
}
