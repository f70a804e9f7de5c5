//! How a command fails.

use std::io;

use crate::agent;
use crate::input::{FileError, Problem};

pub(super) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(super) enum Failure {
    /// Bad usage or a bad file.
    Usage(String),
    /// A device, a peer or the system would not do it.
    Failed(String),
    /// Whoever read the output has gone, which is no fault.
    OutputClosed,
}

impl Failure {
    pub(super) fn into_cause(self) -> String {
        match self {
            Self::Usage(cause) | Self::Failed(cause) => cause,
            Self::OutputClosed => "the output is closed".to_owned(),
        }
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Usage(problem.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<agent::Error> for Failure {
    fn from(error: agent::Error) -> Self {
        match error {
            agent::Error::NoStateDirectory(_) => Self::Usage(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}
