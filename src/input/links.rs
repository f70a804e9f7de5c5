//! Settings of the links that both the fleet file and flags spell.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;

use super::secret::{read_secret, read_secret_text};
use super::{FileError, Secret};

/// Which revision of ULEP a link speaks. It must be set, since nothing on the wire tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum UlepRevision {
    /// Of June 2020, with PING and one-way links
    #[default]
    New,
    /// The one before it
    Old,
}

/// What all ends of a ULEP deployment must agree on beforehand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct UlepDialect {
    pub(crate) revision: UlepRevision,
    /// 1 to 8.
    pub(crate) id_bytes: usize,
    pub(crate) key_bytes: usize,
    /// PING and PONG are an empty TRANSMIT and its TRANSACK, not one byte each.
    pub(crate) long_ping: bool,
}

impl Default for UlepDialect {
    fn default() -> Self {
        Self { revision: UlepRevision::New, id_bytes: 4, key_bytes: 16, long_ping: false }
    }
}

impl UlepDialect {
    /// ULEP defines no padding, so the key must fill its field.
    pub(crate) fn read_key(self, path: &Path) -> Result<Secret, FileError> {
        let (key, wanted) = (read_secret(path)?, self.key_bytes);
        if key.len() != wanted {
            let error = FileError::new(path, format!("the key has {} bytes", key.len()));
            return Err(error.remedy(format!("a ULEP key has exactly {wanted}")));
        }
        Ok(Secret::new(&key))
    }
}

/// uTP's delivery modes, with their numbers on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Delivery {
    /// The broker sends each message at once
    #[default]
    Express = 0,
    /// The broker announces each message, and holds it until it is fetched
    Reliable = 1,
    /// As reliable, with several messages to a frame
    Batch = 2,
}

/// The keys that a uTP broker has issued for topics.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TopicKeys {
    pub(crate) by_topic: HashMap<String, Secret>,
    pub(crate) for_the_rest: Option<Secret>,
}

impl TopicKeys {
    /// Reads lines of `KEY/TOPIC`, and at most one of `KEY` alone. An error shows no line's text.
    pub(crate) fn read(path: &Path) -> Result<Self, FileError> {
        let (text, mut keys) = (read_secret_text(path, 64)?, Self::default());
        let lines = text.lines().map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
            let refuse = |problem| {
                FileError::new(path, format!("line {number} {problem}"))
                    .remedy("write one KEY/TOPIC on a line, or KEY alone for all other topics")
            };
            let (key, topic) =
                line.split_once('/').map_or((line, None), |(key, topic)| (key, Some(topic)));
            let is_word = |text: &str| {
                !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c == '/')
            };
            if !is_word(key) || !key.is_ascii() || !topic.is_none_or(is_word) {
                return Err(refuse("is not a key"));
            }
            let earlier = match topic {
                Some(topic) => keys.by_topic.insert(topic.to_owned(), Secret::new(key.as_bytes())),
                None => keys.for_the_rest.replace(Secret::new(key.as_bytes())),
            };
            if earlier.is_some() {
                return Err(refuse("is for the same topic as an earlier one"));
            }
        }
        Ok(keys)
    }
}
