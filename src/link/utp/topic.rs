//! Topics: levels joined by dots, with `*` for one level and a final `...` for all that follow.

use std::fmt::{self, Write};
use std::str::FromStr;

const MAX_LEVELS: usize = 23;
const MAX_LENGTH: usize = 4096;

/// Displays a name as one topic level, percent-encoding characters that the broker may interpret.
pub(super) struct Level<'a>(pub(super) &'a str);

impl fmt::Display for Level<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '-' | '_' => f.write_char(character),
            _ if character.is_alphanumeric() => f.write_char(character),
            _ => character
                .encode_utf8(&mut [0; 4])
                .bytes()
                .try_for_each(|byte| write!(f, "%{byte:02X}")),
        })
    }
}

/// Strips the publisher's key (`KEY/`) and options (`?...`) that a delivered topic may have.
pub(super) fn bare(topic: &str) -> &str {
    let topic = topic.split_once('/').map_or(topic, |(_key, topic)| topic);
    topic.split(['/', '?']).next().unwrap_or(topic)
}

/// A topic to subscribe to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern(String);

impl Pattern {
    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn has_wildcard(&self) -> bool {
        let (mut levels, is_open) = self.levels();
        is_open || levels.any(|level| level == "*")
    }

    pub(crate) fn matches(&self, topic: &str) -> bool {
        let ((mut wanted, is_open), mut levels) = (self.levels(), topic.split('.'));
        wanted.all(|wanted| levels.next().is_some_and(|level| wanted == "*" || wanted == level))
            && (is_open || levels.next().is_none())
    }

    /// The pattern's levels, and whether it ends in `...`, which lets any further levels follow.
    fn levels(&self) -> (impl Iterator<Item = &str>, bool) {
        let fixed = self.0.strip_suffix("...");
        let text = Some(fixed.unwrap_or(&self.0)).filter(|_| fixed != Some(""));
        (text.into_iter().flat_map(|text| text.split('.')), fixed.is_some())
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let pattern = Self(text.to_owned());
        let levels = || pattern.levels().0;
        if text.contains(['/', '?']) {
            Err("a topic holds no `/` or `?`; a key goes in --topic-key-file")
        } else if levels().any(str::is_empty) {
            Err("a level is empty; write one such as a.b.c, a.*.c or a...")
        } else if levels().any(|level| level != "*" && level.contains('*')) {
            Err("`*` stands for a whole level, as in a.*.c")
        } else if levels().count() > MAX_LEVELS || text.len() > MAX_LENGTH {
            Err("a topic has at most 23 levels and 4096 bytes")
        } else {
            Ok(pattern)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_changes_a_topics_shape() {
        let level = |name| Level(name).to_string();
        assert_eq!(level("pump-1_é"), "pump-1_é");
        assert_eq!(
            level("a.b*c.../k?ttl=1&x 100%…"),
            "a%2Eb%2Ac%2E%2E%2E%2Fk%3Fttl%3D1%26x%20100%25%E2%80%A6"
        );
    }

    #[test]
    fn wildcards_match_by_level() {
        let matches = |pattern: &str, topic| pattern.parse::<Pattern>().unwrap().matches(topic);
        assert!(matches("a.b", "a.b") && !matches("a.b", "a.b.c") && !matches("a.b", "a.bc"));
        assert!(matches("a.*.c", "a.b.c") && !matches("a.*.c", "a.c") && !matches("a.*", "a.b.c"));
        assert!(matches("a...", "a.b.c") && !matches("a...", "ab.c") && matches("...", "x.y"));
    }

    #[test]
    fn what_would_upset_the_broker_is_no_pattern() {
        for text in ["", ".", "a..b", "a....", "a.", "KEY/a", "a?last=1h", "a*", &"a.".repeat(24)] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }

    #[test]
    fn keys_and_options_come_off() {
        assert_eq!(["a.b", "KEY/a.b", "KEY/a.b?ttl=1m"].map(bare), ["a.b"; 3]);
    }
}
