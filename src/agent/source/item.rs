//! The files or mounts that a source with labels stands for, and which of them are read.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use crate::list::{EntryLabels, ExchangeList, Position, Rows};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SourceItem {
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

/// Which items are read: those that some entry has a row for.
#[derive(Clone)]
pub(super) struct ItemSelection {
    list: Arc<ExchangeList>,
    positions: Vec<Position>,
}

impl ItemSelection {
    /// For the entries at `positions`.
    pub(super) fn new(list: &Arc<ExchangeList>, mut positions: Vec<Position>) -> Self {
        // Entries on one source mostly have the same rows, and `exclude` is slow to match.
        positions.dedup_by_key(|position| &list.binding(*position).rows);
        Self { list: Arc::clone(list), positions }
    }

    /// Whether some entry does not exclude `item`.
    pub(super) fn allows(&self, item: &EntryLabels) -> bool {
        self.rows().any(|rows| !rows.excludes(item))
    }

    /// Of `items`, the first with usable labels that each entry has room for and does not exclude.
    pub(super) fn among(&self, items: &[EntryLabels]) -> BTreeSet<EntryLabels> {
        let wanted = self.rows().flat_map(|rows| {
            let usable = items.iter().filter(|item| item.are_usable());
            usable.filter(|item| !rows.excludes(item)).take(rows.count.into())
        });
        wanted.cloned().collect()
    }

    fn rows(&self) -> impl Iterator<Item = &Rows> {
        self.positions.iter().filter_map(|&position| self.list.binding(position).rows.as_ref())
    }
}
