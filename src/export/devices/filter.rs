//! Which devices a page is taken from.

use std::collections::BTreeMap;

use super::summary::Condition;
use crate::master::Device;
use crate::master::readings::{Identity, Status};

/// A device must pass every part that is given.
pub(super) struct Filter<'a> {
    /// In lower case. All must occur.
    pub(super) words: Vec<String>,
    /// A device must have each of these labels, with any of its values.
    pub(super) labels: BTreeMap<&'a str, Vec<&'a str>>,
    pub(super) condition: Option<Condition>,
    pub(super) cause: Option<&'a str>,
}

impl Filter<'_> {
    /// `scratch` saves each device an allocation.
    pub(super) fn admits(&self, device: &Device, status: &Status, scratch: &mut String) -> bool {
        let has_label = |(wanted, values): (&&str, &Vec<&str>)| {
            device.labels.pairs().any(|(name, value)| name == *wanted && values.contains(&value))
        };
        self.condition.is_none_or(|wanted| wanted == Condition::of(status))
            && self.cause.is_none_or(|wanted| status.health.cause() == Some(wanted))
            && self.labels.iter().all(has_label)
            && (self.words.is_empty() || self.finds_words(device, &status.identity, scratch))
    }

    fn finds_words(&self, device: &Device, identity: &Identity, text: &mut String) -> bool {
        text.clear();
        let fields = [&*device.name].into_iter().chain(identity.parts());
        fields.for_each(|field| text.extend([field, " "]));
        device.labels.pairs().for_each(|(name, value)| text.extend([name, "=", value, " "]));
        if text.is_ascii() {
            text.make_ascii_lowercase();
        } else {
            *text = text.to_lowercase();
        }
        self.words.iter().all(|word| text.contains(word))
    }
}
