//! What `read` and `write` are asked for: indices, ranges and names.

use std::fmt;
use std::ops::RangeInclusive;

use crate::cli::failure::{Failure, Outcome};
use crate::input::did_you_mean;
use crate::list::{Entry, ExchangeList, reserved, series};
use crate::text::Printable;
use crate::wire::{Element, Index, Version};

/// One value of a device, with what is known about it.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub(super) element: Element<'a>,
    pub(super) entry: Option<&'a Entry>,
}

impl<'a> Item<'a> {
    pub(super) fn at(index: Index, list: Option<&'a ExchangeList>) -> Self {
        Self { element: index.into(), entry: list.and_then(|list| list.get(index)) }
    }

    /// An index or a name. In protocol 1.1, the device can look a name up itself.
    pub(super) fn parse(
        text: &'a str,
        list: Option<&'a ExchangeList>,
        version: Version,
    ) -> Outcome<Self> {
        if !series::is_identifier(text) {
            return Ok(Self::at(parse_index(text).map_err(Failure::Usage)?, list));
        }
        let listed = list.and_then(|list| list.by_name(text)).map(Entry::index);
        match (listed.or_else(|| reserved::index_of(text)), list) {
            (Some(index), _) => Ok(Self::at(index, list)),
            (None, None) if version == Version::V1_1 => {
                Ok(Self { element: Element::Name(text), entry: None })
            }
            (None, None) => Err(Failure::Usage(format!(
                "protocol 1.0 has no names: give the index of `{text}`, or the device's list with --list"
            ))),
            (None, Some(list)) => {
                let hint = did_you_mean(text, list.entries().iter().map(Entry::name));
                Err(Failure::Usage(format!(
                    "the list has no entry `{text}`{}",
                    hint.map(|hint| format!(": {hint}")).unwrap_or_default()
                )))
            }
        }
    }

    /// As [`parse`](Self::parse), or a range of indices.
    pub(super) fn parse_several(
        text: &'a str,
        list: Option<&'a ExchangeList>,
        version: Version,
    ) -> Outcome<Vec<Self>> {
        if !text.contains('-') {
            return Ok(vec![Self::parse(text, list, version)?]);
        }
        Ok(parse_range(text)
            .map_err(Failure::Usage)?
            .map(|index| Self::at(Index(index), list))
            .collect())
    }

    pub(super) fn index(&self) -> Option<Index> {
        if let Element::Index(index) = self.element { Some(index) } else { None }
    }

    pub(super) fn name(&self) -> Option<&'a str> {
        match self.element {
            Element::Index(index) => self.entry.map(Entry::name).or(reserved::name_of(index)),
            Element::Name(name) | Element::OutOfRange(name) => Some(name),
        }
    }
}

impl<'a> From<Item<'a>> for Element<'a> {
    fn from(item: Item<'a>) -> Self {
        item.element
    }
}

impl fmt::Display for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => self.element.fmt(f),
        }
    }
}

/// The vendor's devices take names or indices in one request, but not both.
pub(super) fn are_of_a_kind(left: &Item<'_>, right: &Item<'_>) -> bool {
    left.index().is_some() == right.index().is_some()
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
