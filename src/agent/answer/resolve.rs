//! From a request's element to an index.

use crate::list::{Entry, ExchangeList, reserved};
use crate::wire::{Code, Element, Index, Version};

/// Why an element stands for no index.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Unresolved {
    #[error("there is no such entry")]
    NotFound,
    #[error("the index is outside 0 to 65535")]
    OutOfRange,
}

impl Unresolved {
    pub(crate) const fn code(self) -> Code {
        match self {
            Self::NotFound => Code::NOT_FOUND,
            Self::OutOfRange => Code::OUT_OF_RANGE,
        }
    }
}

/// The index that `element` stands for. Names exist only in 1.1.
pub(super) fn resolve(
    list: &ExchangeList,
    element: Element<'_>,
    version: Version,
) -> Result<Index, Unresolved> {
    match element {
        Element::Index(index) => Ok(index),
        Element::Name(name) if version == Version::V1_1 => {
            let listed = list.by_name(name).map(Entry::index);
            listed.or_else(|| reserved::index_of(name)).ok_or(Unresolved::NotFound)
        }
        Element::Name(_) => Err(Unresolved::NotFound),
        Element::OutOfRange(_) => Err(Unresolved::OutOfRange),
    }
}
