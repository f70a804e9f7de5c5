//! Adds the obstacle, if there is one, to the error of a file or a command.

use std::io;
use std::path::Path;

use super::diagnosis::Sandbox;
use super::obstacle::Obstacle;
use crate::list::Program;

/// The payload of an [`io::Error`] for which the sandbox is to blame.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {obstacle}")]
pub(crate) struct Barred {
    pub(crate) cause: io::Error,
    pub(crate) obstacle: Obstacle,
}

/// It may block.
pub(crate) fn explain_file(path: &Path, error: io::Error) -> io::Error {
    blame(Sandbox::current().and_then(|sandbox| sandbox.explain_file(path, &error)), error)
}

pub(crate) fn explain_command(program: &Program, error: io::Error) -> io::Error {
    blame(Sandbox::current().and_then(|sandbox| sandbox.explain_command(program, &error)), error)
}

/// Fails if nobody outside the sandbox would see what is written to `path`. It may block.
pub(crate) fn refuse_private(path: &Path) -> io::Result<()> {
    match Sandbox::current().and_then(|sandbox| sandbox.diverts(path)) {
        None => Ok(()),
        obstacle => Err(blame(obstacle, io::Error::other("only a private copy would be written"))),
    }
}

fn blame(obstacle: Option<Obstacle>, cause: io::Error) -> io::Error {
    match obstacle {
        Some(obstacle) => io::Error::new(cause.kind(), Barred { cause, obstacle }),
        None => cause,
    }
}
