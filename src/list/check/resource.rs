//! The checks on the file or command of a source or a sink.

use std::path::{self, PathBuf};

use toml::Spanned;

use crate::input::{Document, FileError};
use crate::list::file::CommandLine;
use crate::list::{Program, Resource};

pub(super) fn check<T>(
    document: &Document,
    place: &Spanned<T>,
    file: Option<&PathBuf>,
    command: Option<&Spanned<CommandLine>>,
) -> Result<Resource, FileError> {
    match (file, command) {
        (Some(file), None) => Ok(Resource::file(document.directory().join(file))),
        (None, Some(command)) => program(document, command).map(Resource::Command),
        _ => Err(document
            .error(place, "this needs either `file` or `command`")
            .remedy("give exactly one of the two")),
    }
}

fn program(document: &Document, place: &Spanned<CommandLine>) -> Result<Program, FileError> {
    let CommandLine(words) = place.get_ref();
    let Some((name, arguments)) = words.split_first().filter(|(name, _)| !name.is_empty()) else {
        return Err(document.error(place, "the command is empty").remedy("name a program first"));
    };
    let directory = path::absolute(document.directory()).ok();
    let path = match &directory {
        // A bare name is looked up in PATH.
        Some(directory) if name.contains('/') => directory.join(name),
        _ => name.into(),
    };
    Ok(Program { path, arguments: arguments.to_vec(), directory })
}
