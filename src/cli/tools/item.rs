//! One value that `read` or `write` is asked for.

use std::fmt;

use crate::list::{Entry, reserved};
use crate::wire::{Element, Index};

#[derive(Clone, Debug)]
pub(super) struct Item<'a> {
    pub(super) element: Element<'a>,
    /// From the user's list if there is one, and else from the device's catalog.
    pub(super) entry: Option<Entry>,
    pub(super) counterpart: Counterpart,
}

/// What the device's catalog has for an item.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Counterpart {
    /// There is no catalog, or the item is not a catalog's business.
    Unknown,
    Entry(Box<Entry>),
    Missing,
    /// Something other than what the user's list says.
    Mismatch,
}

pub(super) const MISMATCH: &str = "the device disagrees with the list";

impl<'a> Item<'a> {
    pub(super) fn bare(element: impl Into<Element<'a>>, counterpart: Counterpart) -> Self {
        Self { element: element.into(), entry: None, counterpart }
    }

    /// `entry`, at the index that it has on the device.
    pub(super) fn of(entry: &Entry, counterpart: Counterpart) -> Self {
        let index =
            if let Counterpart::Entry(own) = &counterpart { own.index() } else { entry.index() };
        Self { element: index.into(), entry: Some(entry.clone()), counterpart }
    }

    /// An entry of the device's catalog.
    pub(super) fn described(entry: &Entry) -> Self {
        Self::of(entry, Counterpart::Entry(Box::new(entry.clone())))
    }

    pub(super) fn index(&self) -> Option<Index> {
        if let Element::Index(index) = self.element { Some(index) } else { None }
    }

    /// Without labels.
    pub(super) fn name(&self) -> Option<&str> {
        self.entry.as_ref().map(Entry::name).or(match self.element {
            Element::Index(index) => reserved::name_of(index),
            Element::Name(name) | Element::OutOfRange(name) => Some(name),
        })
    }

    /// Its name with its labels.
    pub(super) fn id(&self) -> Option<String> {
        self.entry.as_ref().map(Entry::id).or_else(|| self.name().map(str::to_owned))
    }

    /// Whether having no value is no error.
    pub(super) fn is_optional(&self) -> bool {
        let is_own_optional =
            matches!(&self.counterpart, Counterpart::Entry(own) if own.is_optional);
        is_own_optional || self.entry.as_ref().is_some_and(|entry| entry.is_optional)
    }
}

impl fmt::Display for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.id() {
            Some(id) => f.write_str(&id),
            None => self.element.fmt(f),
        }
    }
}

/// The vendor's devices take names or indices in one request, but not both.
pub(super) fn are_of_a_kind(left: &Item<'_>, right: &Item<'_>) -> bool {
    left.index().is_some() == right.index().is_some()
}
