//! `line`: the line that starts with a given text.

use crate::agent::source::lines::LINE_ENDS;

/// Whether that text may end in the middle of a word, as `Mem` does in `MemTotal`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Words {
    Whole,
    /// If no line has the whole word.
    WholeOrPart,
}

pub(super) struct Line<'a> {
    pub(super) whole: &'a str,
    /// What follows the start, and a `:` or `=` after it.
    pub(super) rest: &'a str,
    pub(super) splits_a_word: bool,
}

pub(super) fn find<'a>(text: &'a str, start: &str, words: Words) -> Option<Line<'a>> {
    let mut part = None;
    for whole in text.split(LINE_ENDS) {
        let Some(rest) = whole.trim_start().strip_prefix(start) else { continue };
        let line =
            |splits_a_word| Line { whole, rest: after_separator(start, rest), splits_a_word };
        match (start.chars().next_back(), rest.chars().next()) {
            // `cpu1` is never meant for `cpu10`.
            (Some('0'..='9'), Some('0'..='9')) if start.contains(char::is_alphabetic) => {}
            (Some(last), Some(next)) if is_in_word(last) && !ends_a_word(next) => {
                part = part.or_else(|| Some(line(true)))
            }
            _ => return Some(line(false)),
        }
    }
    part.filter(|_| words == Words::WholeOrPart)
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || "_.-".contains(character)
}

fn ends_a_word(character: char) -> bool {
    character.is_whitespace() || ":=,;\0".contains(character)
}

fn after_separator<'a>(start: &str, rest: &'a str) -> &'a str {
    let has_its_own = start.is_empty() || start.trim_end().ends_with([':', '=']);
    match rest.trim_start().strip_prefix([':', '=']) {
        // The colons of `::1` are its own.
        Some(value) if !has_its_own && !value.starts_with(':') => value,
        _ => rest,
    }
}
