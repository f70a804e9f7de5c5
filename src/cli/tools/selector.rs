//! How people name values: by index, by range, or by name with some of its labels.

use std::ops::RangeInclusive;

use crate::list::{Entry, EntryLabels, series};
use crate::text::Printable;
use crate::wire::Index;

#[derive(Clone, Debug)]
pub(super) enum Selector<'a> {
    Indices(RangeInclusive<u16>),
    Named(Named<'a>),
}

/// `name`, or `name{label=value,…}`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Named<'a> {
    pub(super) text: &'a str,
    pub(super) name: &'a str,
    /// What stands between the braces.
    labels: &'a str,
}

impl<'a> Selector<'a> {
    pub(super) fn parse_without_range(text: &'a str) -> Result<Self, String> {
        let (name, labels) =
            text.strip_suffix('}').and_then(|text| text.split_once('{')).unwrap_or((text, ""));
        if series::is_identifier(name) {
            return Ok(Self::Named(Named { text, name, labels }));
        }
        parse_index(text).map(|Index(index)| Self::Indices(index..=index))
    }

    pub(super) fn parse(text: &'a str) -> Result<Self, String> {
        if text.contains('-') && !text.contains('{') {
            return parse_range(text).map(Self::Indices);
        }
        Self::parse_without_range(text)
    }

    pub(super) fn is_name(&self) -> bool {
        matches!(self, Self::Named(_))
    }
}

impl Named<'_> {
    pub(super) fn has_labels(self) -> bool {
        self.text != self.name
    }

    pub(super) fn selects(self, entry: &Entry) -> bool {
        entry.name() == self.name && count_labels(self.labels, &entry.labels).is_some()
    }

    /// Whether it gives all of the entry's labels.
    pub(super) fn spells_out(self, entry: &Entry) -> bool {
        entry.name() == self.name
            && count_labels(self.labels, &entry.labels) == Some(entry.labels.pairs().len())
    }
}

/// How many labels `wanted` lists, if each is one of `labels`. Matching against the labels, in
/// place of parsing, lets a value hold any character, with quotes or without.
fn count_labels(wanted: &str, labels: &EntryLabels) -> Option<usize> {
    if wanted.is_empty() {
        return Some(0);
    }
    let mut spellings = labels
        .pairs()
        .flat_map(|(name, value)| [format!("{name}={value:?}"), format!("{name}={value}")]);
    spellings.find_map(|pair| match wanted.strip_prefix(&pair)? {
        "" => Some(1),
        rest => Some(1 + count_labels(rest.strip_prefix(',')?.trim_start(), labels)?),
    })
}

fn parse_index(text: &str) -> Result<Index, String> {
    text.parse().map(Index).map_err(|_| {
        format!("`{}` is neither a name nor an index from 0 to 65535", Printable(text))
    })
}

pub(super) fn parse_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(format!(
            "`{}` is no range of indices; write one such as 100-120, up to 65535",
            Printable(text)
        )),
    }
}
