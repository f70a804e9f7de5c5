//! Says why a file does not parse, without Rust's names for things.

use super::{Problem, one_of};

/// Puts a message from serde or toml in a user's terms.
pub(super) fn reword(message: &str) -> Problem {
    if let Some(problem) = Problem::raised_as(message) {
        return problem;
    }
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    match (quoted.as_slice(), message.rsplit_once(", expected ")) {
        ([key, keys @ ..], _) if message.starts_with("unknown field") => {
            Problem::new(format!("unknown key `{key}`"), one_of(key, keys))
        }
        ([word, words @ ..], _) if message.starts_with("unknown variant") => {
            Problem::new(format!("`{word}` is not a choice here"), one_of(word, words))
        }
        ([key], _) if message.starts_with("missing field") => Problem::new(
            format!("the key `{key}` is missing"),
            format!("add a line `{key} = …` below"),
        ),
        (_, Some((found, expected))) if message.starts_with("invalid ") => {
            mismatch(found, expected)
        }
        _ if message == "wanted string or table" => {
            Problem::new("this is not a choice here", "put the value in quotes")
        }
        _ => Problem::without_remedy(message),
    }
}

fn mismatch(found: &str, expected: &str) -> Problem {
    let cause = match found {
        "invalid type: sequence" => "invalid type: array",
        "invalid type: map" => "invalid type: table or date",
        _ if found.starts_with("invalid length") => "invalid type: array",
        _ => found.trim_end_matches(" as i128").trim_end_matches(" as u128"),
    };
    let remedy = match (unquoted_kind(expected), expected) {
        (Some(kind), _) if found.starts_with("invalid type: string") => {
            format!("give {kind}, without quotes")
        }
        (Some(_), "i64") if found.contains(": integer") => "give a number nearer to 0".to_owned(),
        (Some(kind), _) => format!("give {kind}"),
        (None, "a string") => "give text, in quotes".to_owned(),
        (None, "path string") => "give a path, in quotes".to_owned(),
        (None, "IPv4 address" | "IPv6 address") => format!("give an {expected}, in quotes"),
        (None, "a sequence") => "give an array, as in […], or write the table as [[…]]".to_owned(),
        (None, "a map") => "give a table, as in { key = … }".to_owned(),
        (None, _) => format!("give {expected}"),
    };
    Problem::new(cause, remedy)
}

/// What serde's name for a number or a boolean stands for.
fn unquoted_kind(expected: &str) -> Option<String> {
    let (least, ty) = expected.strip_prefix("a nonzero ").map_or((0, expected), |ty| (1, ty));
    let up_to = |most: u32| format!("a whole number from {least} to {most}");
    Some(match ty {
        "u8" => up_to(u8::MAX.into()),
        "u16" => up_to(u16::MAX.into()),
        "u32" => up_to(u32::MAX),
        "u64" | "usize" => "a positive whole number".to_owned(),
        "i8" | "i16" | "i32" | "i64" => "a whole number".to_owned(),
        "f32" | "f64" => "a number".to_owned(),
        "a boolean" => "true or false".to_owned(),
        _ => return None,
    })
}

/// The first character on `line`, outside strings and comments, that only looks like one of TOML's.
/// Such characters come with text pasted from a page or a document.
pub(super) fn find_lookalike(line: &str) -> Option<Problem> {
    let (mut characters, mut open_quote) = (line.chars(), None);
    while let Some(character) = characters.next() {
        match (open_quote, character) {
            (None, '#') => break,
            (None, '"' | '\'') => open_quote = Some(character),
            (None, _) if !character.is_ascii() => return describe_lookalike(character),
            (Some('"'), '\\') => _ = characters.next(),
            (Some(quote), _) if quote == character => open_quote = None,
            _ => {}
        }
    }
    None
}

fn describe_lookalike(character: char) -> Option<Problem> {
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
