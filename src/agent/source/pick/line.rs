//! `line`: the first line that starts with the given words.

use crate::agent::source::lines::LINE_ENDS;

/// The lines of a text with their numbers, sorted so that each of many picks need not scan them all.
pub(super) struct SortedLines<'a>(Vec<(&'a str, usize)>);

pub(super) struct FoundLine<'a> {
    pub(super) whole: &'a str,
    /// What follows the start, and a `:` or `=` after it.
    pub(super) rest: &'a str,
}

impl<'a> SortedLines<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let mut lines: Vec<_> = text.split(LINE_ENDS).map(str::trim_start).zip(0..).collect();
        lines.sort_unstable();
        Self(lines)
    }

    /// `start` never ends in the middle of a word: `temp` does not find `temp_max`.
    pub(super) fn find(&self, start: &str) -> Option<FoundLine<'a>> {
        let first = self.0.partition_point(|&(line, _)| line < start);
        let (_, whole, rest) = self.0[first..]
            .iter()
            .map_while(|&(line, number)| Some((number, line, line.strip_prefix(start)?)))
            .filter(|(.., rest)| {
                !start.ends_with(is_in_word) || rest.chars().next().is_none_or(ends_a_word)
            })
            .min()?;
        Some(FoundLine { whole, rest: after_separator(start, rest) })
    }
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
