//! What a source reads and a sink writes.

use std::fmt;
use std::path::{self, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Resource {
    /// It may have a `*`.
    File(PathBuf),
    Command(Program),
}

/// A command, run without a shell.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Program {
    pub(crate) path: PathBuf,
    pub(crate) arguments: Vec<String>,
    /// The list's directory, so that paths among the arguments are relative to the list too.
    pub(crate) directory: Option<PathBuf>,
}

impl Resource {
    /// The same file, however its path is spelled. Links are not followed.
    pub(crate) fn file(path: PathBuf) -> Self {
        Self::File(path::absolute(&path).unwrap_or(path))
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) | Self::Command(Program { path, .. }) => path.display().fmt(f),
        }
    }
}
