//! `line` takes the first line that starts with the given words. `key` takes the value in
//! `key: value`, `key=value` or `key value`, or among `a=1 b=2` pairs.

use std::cell::OnceCell;
use std::collections::HashMap;

use crate::agent::source::follow::LINE_ENDS;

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
        let is_whole_word = |rest: &str| {
            !start.ends_with(is_in_word) || rest.chars().next().is_none_or(ends_a_word)
        };
        let (_, whole, rest) = self.starting_with(start).filter(|it| is_whole_word(it.2)).min()?;
        Some(FoundLine { whole, rest: after_start(start, rest) })
    }

    /// The number of each line that starts with `start`, the line, and the rest of it.
    fn starting_with(&self, start: &str) -> impl Iterator<Item = (usize, &'a str, &'a str)> {
        let lines = self.0[self.0.partition_point(|&(line, _)| line < start)..].iter();
        lines.map_while(move |&(line, number)| Some((number, line, line.strip_prefix(start)?)))
    }
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || "_.-".contains(character)
}

fn ends_a_word(character: char) -> bool {
    character.is_whitespace() || ":=,;\0".contains(character)
}

fn after_start<'a>(start: &str, rest: &'a str) -> &'a str {
    let has_its_own = start.is_empty() || start.trim_end().ends_with([':', '=']);
    match rest.trim_start().strip_prefix([':', '=']) {
        // The colons of `::1` are its own.
        Some(value) if !has_its_own && !value.starts_with(':') => value,
        _ => rest,
    }
}

const SEPARATORS: [char; 2] = [':', '='];
const QUOTES: [char; 2] = ['"', '\''];

pub(super) struct KeyValues<'a> {
    text: &'a str,
    pub(super) lines: SortedLines<'a>,
    pairs: OnceCell<HashMap<&'a str, &'a str>>,
}

impl<'a> KeyValues<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, lines: SortedLines::new(text), pairs: OnceCell::new() }
    }

    /// The first value of `key`. A line's own key wins over a pair, and a separator over a space.
    pub(super) fn get(&self, key: &str) -> Option<&'a str> {
        let first = |value_in: fn(&str) -> Option<&str>| {
            let lines = self.lines.starting_with(key);
            lines.filter_map(|(number, _, rest)| Some((number, value_in(rest.trim_end())?))).min()
        };
        let value = first(after_separator).or_else(|| first(after_space)).map(|(_, value)| value);
        value.or_else(|| self.pairs().get(key).copied()).map(unquote)
    }

    /// Whether the lines that start with `key` disagree, as those of two sections may.
    pub(super) fn has_several(&self, key: &str) -> bool {
        let mut values = self.lines.starting_with(key).filter_map(|it| after_separator(it.2));
        values.next().is_some_and(|first| values.any(|other| other != first))
    }

    /// The key and the value of each `key: value` line of `text`.
    pub(super) fn before_colons(text: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let pairs = text.split(LINE_ENDS).filter_map(|line| line.split_once(':'));
        pairs.map(|(key, value)| (key.trim(), unquote(value.trim())))
    }

    /// All that could be a key, to suggest one in place of a mistyped one.
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        let before_separator = |line: &'a str| Some(line.split_once(SEPARATORS)?.0.trim());
        let own = self.text.split(LINE_ENDS).filter_map(before_separator);
        let first_words = self.lines.0.iter().map(|&(line, _)| first_word(line));
        own.chain(first_words).chain(self.pairs().keys().copied())
    }

    fn pairs(&self) -> &HashMap<&'a str, &'a str> {
        self.pairs.get_or_init(|| {
            let mut pairs = HashMap::new();
            let lines = self.text.split(LINE_ENDS);
            for line in lines.filter(|line| !is_comment(line) && !is_one_long_key(line)) {
                let mut rest = line;
                while let (_, Some((key, after))) = split_at_pair(rest) {
                    rest = after;
                    pairs.entry(key).or_insert_with(|| pair_value(after));
                }
            }
            pairs
        })
    }
}

fn first_word(text: &str) -> &str {
    text.split(|character: char| character.is_whitespace() || SEPARATORS.contains(&character))
        .next()
        .unwrap_or_default()
}

fn is_comment(line: &str) -> bool {
    ["#", ";", "//"].iter().any(|mark| line.trim_start().starts_with(mark))
}

/// In `Max Temperature=90`, the key is not `Temperature`.
fn is_one_long_key(line: &str) -> bool {
    let (before, Some((_, rest))) = split_at_pair(line) else { return false };
    before.chars().all(|character| character.is_alphabetic() || character == ' ')
        && split_at_pair(rest).1.is_none()
}

fn after_separator(rest: &str) -> Option<&str> {
    let rest = rest.trim_start();
    match rest.strip_prefix('=') {
        Some(value) => Some(pair_value(value)),
        // The colons of `addr ::1` are the value's.
        None => rest.strip_prefix(':').filter(|value| !value.starts_with(':')).map(str::trim),
    }
}

/// In `model name : X`, the key is not `model`.
fn after_space(rest: &str) -> Option<&str> {
    let value = rest.strip_prefix(char::is_whitespace)?.trim();
    let is_rest_of_key = !value.starts_with(QUOTES)
        && value.split_whitespace().any(|word| SEPARATORS.iter().any(|&mark| word.ends_with(mark)));
    (!is_rest_of_key).then_some(value)
}

/// What follows a `=`, up to the next pair.
fn pair_value(rest: &str) -> &str {
    let (value, next) = split_at_pair(rest);
    if next.is_some() { value.trim().trim_end_matches([',', ';']).trim_end() } else { value.trim() }
}

/// The text before the first ` key=` that is outside quotes and comments; that key, and what follows its `=`.
fn split_at_pair(text: &str) -> (&str, Option<(&str, &str)>) {
    let (mut key_start, mut open_quote) = (None, None);
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' if open_quote == Some('"') => _ = characters.next(),
            _ if open_quote.is_some() => {
                open_quote = open_quote.filter(|&quote| quote != character)
            }
            '#' if key_start == Some(at) => break,
            // A quote opens only at a value's start, so not in `48.3'C`.
            '"' | '\'' if text[..at].trim_end().is_empty() || text[..at].ends_with([' ', '=']) => {
                (key_start, open_quote) = (None, Some(character));
            }
            ' ' | '\t' | ',' | ';' => key_start = Some(at + 1),
            '=' => match key_start.take() {
                Some(start) if start < at => {
                    return (&text[..start], Some((&text[start..at], &text[at + 1..])));
                }
                _ => {}
            },
            _ => {}
        }
    }
    (text, None)
}

fn unquote(value: &str) -> &str {
    let inside = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    QUOTES.into_iter().find_map(inside).unwrap_or(value)
}
