//! Topic keys: those from the user's file, and those that the broker issues on request.

use std::collections::HashMap;

use serde::Deserialize;

use crate::input::{Secret, TopicKeys};

pub(super) const KEYGEN_TOPIC: &str = "unitdb/keygen";
/// Past this many they are asked for anew, so that devices that come and go leave none behind.
const MAX_ISSUED: usize = 1 << 20;

pub(super) struct Keys {
    /// Without them the client is insecure, and its topics go bare.
    given: Option<TopicKeys>,
    issued: HashMap<String, Secret>,
}

impl Keys {
    pub(super) fn new(given: Option<TopicKeys>) -> Self {
        Self { given, issued: HashMap::new() }
    }

    pub(super) fn is_insecure(&self) -> bool {
        self.given.is_none()
    }

    /// `topic` as it goes on the wire, or `None` if the broker must first issue its key.
    pub(super) fn sign(&self, topic: &str) -> Option<String> {
        let Some(given) = &self.given else { return Some(topic.to_owned()) };
        let key = given.by_topic.get(topic).or(given.for_the_rest.as_ref());
        let key = key.or_else(|| self.issued.get(topic))?;
        Some(format!("{}/{topic}", String::from_utf8_lossy(key.reveal())))
    }

    /// The payload that asks for keys. The broker checks the read right for publishing too.
    pub(super) fn request(topics: &[String]) -> Vec<u8> {
        let wish = |topic| serde_json::json!({ "topic": topic, "type": "rw" });
        serde_json::Value::from_iter(topics.iter().map(wish)).to_string().into()
    }

    /// Takes the keys for `asked` from the broker's answer. `false` if one is missing.
    pub(super) fn learn(&mut self, asked: &[String], answer: &[u8]) -> bool {
        #[derive(Deserialize)]
        struct Issued {
            key: String,
            topic: String,
        }

        if self.issued.len() >= MAX_ISSUED {
            self.issued.clear();
        }
        let answer: Vec<Issued> = serde_json::from_slice(answer).unwrap_or_default();
        let is_key = |key: &str| (1..=255).contains(&key.len()) && !key.contains('/');
        for Issued { key, topic } in answer {
            if is_key(&key) && asked.contains(&topic) {
                self.issued.insert(topic, Secret::new(key.as_bytes()));
            }
        }
        asked.iter().all(|topic| self.issued.contains_key(topic))
    }

    /// Another broker, or this one with another secret, would not know them.
    pub(super) fn forget_issued(&mut self) {
        self.issued = HashMap::new();
    }
}
