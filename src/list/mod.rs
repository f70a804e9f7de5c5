//! Exchange lists: the one file that tells an agent what to serve and a master what to poll.
//!
//! ```
//! use marathontp::list::ExchangeList;
//! use marathontp::wire::{Index, Type};
//!
//! let list = ExchangeList::parse("tank", r#"
//!     [[entry]]
//!     index = 100
//!     name = "level"
//!     type = "double"
//! "#)?;
//! let level = list.by_name("level").expect("it is listed");
//! assert_eq!((level.index(), level.ty()), (Index(100), Type::Double));
//! # Ok::<(), marathontp::FileError>(())
//! ```

mod check;
mod entry;
mod file;
mod io;
pub(crate) mod reserved;
pub(crate) mod series;
#[cfg(test)]
mod tests;
mod topic;

use std::path::Path;

pub use entry::{Access, Entry, Kind, Misfit};
pub(crate) use io::{Endpoint, Extraction, Program, Sink, Source};
pub(crate) use topic::Encoding;
pub(crate) use topic::Topic;

use crate::input::{Document, FileError, SizeLimit};
use crate::wire::Index;

const SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 32 };

const BUILT_IN: [(&str, &str); 3] = [
    ("linux-host", include_str!("../../exchange-lists/linux-host.toml")),
    ("pump-station", include_str!("../../exchange-lists/pump-station.toml")),
    ("weather-station", include_str!("../../exchange-lists/weather-station.toml")),
];

/// A checked exchange list.
#[derive(Clone, Debug, PartialEq)]
pub struct ExchangeList {
    serial: Option<String>,
    identifier: String,
    /// In the order of their indices.
    entries: Vec<Entry>,
    /// The entries' indices again, packed tightly for searching.
    indices: Vec<Index>,
    /// In the order of the entries' names.
    by_name: Vec<Position>,
}

/// An entry's place in its list, and so in every table that is laid out like the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Position(pub(crate) usize);

impl ExchangeList {
    /// Loads the file at `list`, or else the built-in list of that name, such as `linux-host`.
    pub fn load(list: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::load_from(Path::new(""), list.as_ref())
    }

    /// As [`load`](Self::load), with a relative path starting at `directory`.
    pub(crate) fn load_from(directory: &Path, list: &Path) -> Result<Self, FileError> {
        let path = directory.join(list);
        if let Some((name, text)) = BUILT_IN.iter().find(|(name, _)| list == Path::new(name))
            && !path.is_file()
        {
            return Self::parse(name, text);
        }
        let document = Document::read(&path, SIZE_LIMIT).map_err(|error| {
            if path.exists() || list.extension().is_some() {
                return error;
            }
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            error.remedy(format!("give the path of a list, or one of the built-in: {names}"))
        })?;
        Self::from_document(&document)
    }

    pub(crate) fn from_document(document: &Document) -> Result<Self, FileError> {
        SIZE_LIMIT.check(document)?;
        check::list(document)
    }

    /// Reads a list from TOML text. `name` stands for the file's name.
    pub fn parse(name: &str, toml: &str) -> Result<Self, FileError> {
        Self::from_document(&Document::new(name, toml))
    }

    pub(crate) fn new(serial: Option<String>, identifier: String, mut entries: Vec<Entry>) -> Self {
        entries.sort_unstable_by_key(Entry::index);
        let indices = entries.iter().map(Entry::index).collect();
        let mut by_name: Vec<_> = (0..entries.len()).map(Position).collect();
        by_name.sort_unstable_by_key(|position| entries[position.0].name());
        Self { serial, identifier, entries, indices, by_name }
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

    pub(crate) fn position_of_name(&self, name: &str) -> Option<Position> {
        let found = self.by_name.binary_search_by_key(&name, |&position| self.at(position).name());
        found.ok().map(|found| self.by_name[found])
    }
}
