//! One of the things that a source with labels reads.

use std::path::PathBuf;

use crate::list::EntryLabels;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Item {
    pub(super) labels: EntryLabels,
    pub(super) path: PathBuf,
    pub(super) kind: ItemKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum ItemKind {
    File,
    /// The file system that is mounted there under one of these ids.
    Mount(Vec<u64>),
}
