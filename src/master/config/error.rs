//! What is wrong with a table or a row, before it has a line.

use std::fmt::Display;
use std::path::Path;

use crate::input::{Document, FileError, Problem};

pub(super) enum ConfigError {
    /// In the table or row itself.
    Here(Problem),
    /// In a file that it names.
    InNamedFile(FileError),
}

impl ConfigError {
    pub(super) fn new(cause: impl Display, remedy: impl Display) -> Self {
        Self::Here(Problem::new(cause, remedy))
    }

    /// For the table or row at byte `offset`.
    pub(super) fn at(self, document: &Document, offset: usize) -> FileError {
        match self {
            Self::Here(problem) => document.problem_at(offset, problem),
            Self::InNamedFile(error) => error.named_in(document.path(), document.line_at(offset).0),
        }
    }

    pub(super) fn in_argument(self, name: &str) -> FileError {
        match self {
            Self::Here(problem) => FileError::new(Path::new(name), problem),
            Self::InNamedFile(error) => error,
        }
    }
}

impl From<Problem> for ConfigError {
    fn from(problem: Problem) -> Self {
        Self::Here(problem)
    }
}

impl From<FileError> for ConfigError {
    fn from(error: FileError) -> Self {
        Self::InNamedFile(error)
    }
}
