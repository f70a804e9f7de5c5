//! How people name values: by index, by range, or by name with some of its labels.

use std::ops::RangeInclusive;

use crate::list::Named;
use crate::text::Printable;
use crate::wire::Index;

#[derive(Clone, Debug)]
pub(super) enum Selector<'a> {
    Indices(RangeInclusive<u16>),
    Named(Named<'a>),
}

impl<'a> Selector<'a> {
    pub(super) fn parse_without_range(text: &'a str) -> Result<Self, String> {
        if let Some(named) = Named::parse(text) {
            return Ok(Self::Named(named));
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
