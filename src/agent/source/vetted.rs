//! Items that a thread has found to be the kernel's own, and that then need no thread.

use std::fs::File;
use std::time::{Duration, Instant};

use super::finder::Finder;
use super::item::Item;
use super::poll::Reading;
use super::selection::Selection;
use crate::agent::io::{OpenFiles, never_blocks, read_capped};

/// Their directory may grow, or have something mounted in it.
const TRUSTED_FOR: Duration = Duration::from_secs(60);

pub(super) struct Vetted {
    items: Vec<Item>,
    until: Instant,
}

impl Vetted {
    /// This may block.
    pub(super) fn of(finder: &Finder, items: &[Item]) -> Option<Self> {
        never_blocks(finder.path(), items.iter().map(|item| &*item.path))
            .then(|| Self { items: items.to_vec(), until: Instant::now() + TRUSTED_FOR })
    }

    /// `None` if they must be vetted again.
    pub(super) fn find_again(&self, finder: &Finder, selection: &Selection) -> Option<Vec<Item>> {
        let found = (Instant::now() < self.until).then(|| finder.find(selection))?;
        found.ok().filter(|found| *found == self.items)
    }

    /// A failure is left to a thread, which explains it.
    pub(super) fn read(item: &Item, open_files: &OpenFiles) -> Option<Reading> {
        let output = open_files.read(&item.path);
        output.or_else(|| File::open(&item.path).and_then(read_capped).ok()).map(Reading::live)
    }
}
