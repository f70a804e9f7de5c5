//! A list's entries, and finding one.

use super::{Binding, Entry};
use crate::wire::Index;

/// A checked exchange list.
#[derive(Clone, Debug, PartialEq)]
pub struct ExchangeList {
    serial: Option<String>,
    identifier: String,
    /// In the order of their indices.
    entries: Vec<Entry>,
    /// For each entry.
    bindings: Vec<Binding>,
    /// The entries' indices again, packed tightly for searching.
    indices: Vec<Index>,
    /// In the order of the entries' names.
    by_name: Vec<Position>,
}

/// An entry's place in its list, and so in every table that is laid out like the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Position(pub(crate) usize);

impl ExchangeList {
    pub(crate) fn new(
        serial: Option<String>,
        identifier: String,
        mut entries: Vec<(Entry, Binding)>,
    ) -> Self {
        entries.sort_unstable_by_key(|(entry, _)| entry.index());
        let (entries, bindings): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        let indices = entries.iter().map(Entry::index).collect();
        let mut by_name: Vec<_> = (0..entries.len()).map(Position).collect();
        by_name.sort_unstable_by_key(|position| entries[position.0].name());
        Self { serial, identifier, entries, bindings, indices, by_name }
    }

    /// The value of index 1, if the list sets it. An agent falls back on its host name.
    pub fn serial(&self) -> Option<&str> {
        self.serial.as_deref()
    }

    /// The value of index 2.
    pub fn identifier(&self) -> &str {
        &self.identifier
    }

    /// All entries, by rising index.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entry at `index`.
    pub fn get(&self, index: Index) -> Option<&Entry> {
        self.position(index).map(|position| self.at(position))
    }

    /// The entry called `name`.
    pub fn by_name(&self, name: &str) -> Option<&Entry> {
        self.position_of_name(name).map(|position| self.at(position))
    }

    /// Whether what a link has carried under `other` is all there is, and means the same, here.
    pub(crate) fn travels_like(&self, other: &Self) -> bool {
        let is_alike =
            |(own, other): (&Entry, &Entry)| own.same_identity(other) && own.topic == other.topic;
        self.entries.len() == other.entries.len()
            && self.entries.iter().zip(&other.entries).all(is_alike)
    }

    pub(crate) fn at(&self, position: Position) -> &Entry {
        &self.entries[position.0]
    }

    pub(crate) fn binding(&self, position: Position) -> &Binding {
        &self.bindings[position.0]
    }

    pub(crate) fn with_bindings(&self) -> impl Iterator<Item = (&Entry, &Binding)> {
        self.entries.iter().zip(&self.bindings)
    }

    pub(crate) fn positions(&self) -> impl Iterator<Item = (Position, &Entry)> {
        self.entries.iter().enumerate().map(|(position, entry)| (Position(position), entry))
    }

    pub(crate) fn position(&self, index: Index) -> Option<Position> {
        self.indices.binary_search(&index).ok().map(Position)
    }

    /// Where an entry of another list stands in this one, if it means the same here.
    pub(crate) fn position_of(&self, entry: &Entry) -> Option<Position> {
        self.position(entry.index()).filter(|&position| self.at(position).same_identity(entry))
    }

    /// Whether `other` has the entry at `position` with every key the same.
    pub(crate) fn is_unchanged_in(&self, other: &Self, position: Position) -> bool {
        let (entry, binding) = (self.at(position), self.binding(position));
        other
            .position(entry.index())
            .is_some_and(|at| other.at(at) == entry && other.binding(at) == binding)
    }

    pub(crate) fn position_of_name(&self, name: &str) -> Option<Position> {
        let found = self.by_name.binary_search_by_key(&name, |&position| self.at(position).name());
        found.ok().map(|found| self.by_name[found])
    }
}
