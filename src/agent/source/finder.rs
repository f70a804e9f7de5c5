//! Finds the items that an input stands for.

use std::io;
use std::path::Path;

use super::builtin::{filesystems, temperatures};
use super::item::{Item, ItemKind};
use super::selection::Selection;
use crate::agent::io::{Mount, Search};

pub(super) enum Finder {
    Files(Search),
    Temperatures(Search),
    Filesystems,
}

impl Finder {
    /// Where it looks.
    pub(super) fn path(&self) -> &Path {
        match self {
            Self::Files(search) | Self::Temperatures(search) => search.path(),
            Self::Filesystems => Path::new(Mount::TABLE),
        }
    }

    /// It may leave out what `selection` does not allow. This may block.
    pub(super) fn find(&self, selection: &Selection) -> io::Result<Vec<Item>> {
        match self {
            Self::Files(search) => {
                let files = search.matches_where(|labels| selection.allows(labels))?;
                let item = |(labels, path)| Item { labels, path, kind: ItemKind::File };
                Ok(files.into_iter().map(item).collect())
            }
            Self::Temperatures(search) => temperatures::list(search),
            Self::Filesystems => Ok(filesystems::list(&Mount::read_all()?)),
        }
    }
}
