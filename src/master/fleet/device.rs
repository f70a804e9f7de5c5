//! One device of a fleet: its name, its labels, and how it is reached.

use std::sync::Arc;
use std::time::Duration;

use crate::client::Settings;
use crate::input::Secret;
use crate::list::ExchangeList;
use crate::net::Address;

#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) name: Arc<str>,
    pub(crate) labels: Arc<Labels>,
    pub(crate) endpoint: Endpoint,
    pub(crate) profile: Arc<Profile>,
    /// The list that the fleet gives it. The one in effect is a part of its status.
    pub(crate) list: Arc<ExchangeList>,
}

impl Device {
    /// `None` if the fleet names no list for it.
    pub(crate) fn given_list(&self) -> Option<&Arc<ExchangeList>> {
        Some(&self.list).filter(|list| ***list != ExchangeList::empty())
    }

    /// Whether only its labels can differ. Equal lists must be one copy by now.
    pub(crate) fn is_read_like(&self, other: &Self) -> bool {
        let has_same_list = Arc::ptr_eq(&self.list, &other.list)
            || self.given_list().or(other.given_list()).is_none();
        has_same_list && self.endpoint == other.endpoint && self.profile == other.profile
    }

    /// Where to poll it, unless it dials in.
    pub(crate) fn address(&self) -> Option<&Address> {
        match &self.endpoint {
            Endpoint::Polled(address) => Some(address),
            Endpoint::Ulep { .. } | Endpoint::Iot { .. } => None,
        }
    }
}

/// How a device's values arrive: by polls, or over a link that it dials.
///
/// A key is a part of it, so that a reload with another key ends the device's connection.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Polled(Address),
    Ulep { id: u64, key: Secret },
    Iot { key: Secret },
}

/// What devices with the same settings share.
#[derive(PartialEq)]
pub(crate) struct Profile {
    pub(crate) interval: Duration,
    pub(crate) statistics_interval: Duration,
    /// Whether to look for the mark, and go by the catalog of a device that shows it.
    pub(crate) uses_catalog: bool,
    pub(crate) settings: Arc<Settings>,
}

/// Devices with the same labels share one of these.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Labels {
    pairs: Box<[(Box<str>, Box<str>)]>,
    /// As they follow `device` in a series: `,site="north"`.
    rendered: Box<[u8]>,
}

impl Labels {
    pub(crate) fn new(pairs: Box<[(Box<str>, Box<str>)]>) -> Self {
        let mut rendered = Vec::new();
        for (name, value) in &pairs {
            rendered.push(b',');
            write_label(name, value, &mut rendered);
        }
        Self { pairs, rendered: rendered.into() }
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.pairs.iter().map(|(name, value)| (&**name, &**value))
    }

    pub(crate) fn rendered(&self) -> &[u8] {
        &self.rendered
    }
}

/// Appends `name="value"` as Prometheus reads it.
pub(crate) fn write_label(name: &str, value: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"=\"");
    write_label_value(value, out);
    out.push(b'"');
}

/// Without its quotes.
pub(crate) fn write_label_value(value: &str, out: &mut Vec<u8>) {
    if value.bytes().all(|byte| matches!(byte, b' '..=b'~') && !matches!(byte, b'\\' | b'"')) {
        out.extend_from_slice(value.as_bytes());
    } else {
        write_escaped(value, out);
    }
}

fn write_escaped(value: &str, out: &mut Vec<u8>) {
    for character in value.chars().map(replace_control) {
        match character {
            '\\' => out.extend_from_slice(br"\\"),
            '"' => out.extend_from_slice(br#"\""#),
            '\n' => out.extend_from_slice(br"\n"),
            _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
}

/// Prometheus's format has no escape for these. Raw, they would drive the terminal that shows them.
pub(crate) fn replace_control(character: char) -> char {
    match character {
        '\n' | '\t' => character,
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    }
}
