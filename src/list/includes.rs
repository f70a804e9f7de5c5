//! The files that a list includes, kept so that a reload can tell when one has been emptied.

use std::path::{Path, PathBuf};

/// At any depth, each before the file that includes it.
#[derive(Clone, Debug, Default)]
pub(super) struct Includes(Vec<Included>);

#[derive(Clone, Debug)]
struct Included {
    path: PathBuf,
    has_entries: bool,
}

impl Includes {
    /// `nested` are those that the file at `path` includes in turn.
    pub(super) fn add(&mut self, path: PathBuf, has_entries: bool, nested: &Self) {
        self.0.extend_from_slice(&nested.0);
        self.0.push(Included { path, has_entries });
    }

    pub(super) fn emptied_since(&self, running: &Self) -> Option<&Path> {
        let had_entries = |path| running.0.iter().any(|old| old.has_entries && old.path == path);
        let empty = self.0.iter().filter(|file| !file.has_entries);
        empty.map(|file| file.path.as_path()).find(|&path| had_entries(path))
    }
}

/// Lists with the same content are equal, whichever files it came from.
impl PartialEq for Includes {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
