//! The checks on sources and sinks, and their defaults.

use std::num::NonZeroUsize;
use std::path::{self, PathBuf};
use std::time::Duration;

use toml::Spanned;

use super::key::optional;
use crate::input::{Document, FileError};
use crate::list::file::{CommandLine, Scalar, SinkTable, SourceTable};
use crate::list::{Extraction, Program, Resource, Sink, Source};
use crate::wire::{Decimal, Type};

const FILE_EVERY: Duration = Duration::from_secs(1);
const COMMAND_EVERY: Duration = Duration::from_secs(10);
const SOURCE_TIMEOUT: Duration = Duration::from_secs(5);
/// Well inside the seven seconds that a client waits by default.
const SINK_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn source(
    document: &Document,
    place: &Spanned<SourceTable>,
    ty: Type,
) -> Result<Source, FileError> {
    let table = place.get_ref();
    let resource = resource(document, place, table.file.as_ref(), table.command.as_ref())?;
    let field = optional(&table.field, |field| {
        let number = usize::try_from(*field.get_ref()).ok().and_then(NonZeroUsize::new);
        number.ok_or_else(|| document.error(field, "there is no such field").remedy("count from 1"))
    })?;
    let scale = optional(&table.scale, |scale| factor(document, scale, ty))?;
    let offset = optional(&table.offset, |offset| factor(document, offset, ty))?;
    let scaling =
        scale.or(offset).map(|_| (scale.unwrap_or(Decimal::ONE), offset.unwrap_or(Decimal::ZERO)));
    let usual_every = match resource {
        Resource::File(_) => FILE_EVERY,
        Resource::Command(_) => COMMAND_EVERY,
    };
    Ok(Source {
        resource,
        extraction: Extraction { line: table.line.clone(), field, scaling },
        every: table.every.map_or(usual_every, |every| every.0),
        timeout: table.timeout.map_or(SOURCE_TIMEOUT, |timeout| timeout.0),
    })
}

pub(super) fn sink(document: &Document, place: &Spanned<SinkTable>) -> Result<Sink, FileError> {
    let table = place.get_ref();
    Ok(Sink {
        resource: resource(document, place, table.file.as_ref(), table.command.as_ref())?,
        timeout: table.timeout.map_or(SINK_TIMEOUT, |timeout| timeout.0),
    })
}

fn resource<T>(
    document: &Document,
    place: &Spanned<T>,
    file: Option<&PathBuf>,
    command: Option<&Spanned<CommandLine>>,
) -> Result<Resource, FileError> {
    match (file, command) {
        (Some(file), None) => Ok(Resource::File(document.directory().join(file))),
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

fn factor(document: &Document, place: &Spanned<Scalar>, ty: Type) -> Result<Decimal, FileError> {
    if !ty.is_number() {
        let problem = format!("`scale` and `offset` are for numbers, and this entry is a {ty}");
        return Err(document.error(place, problem).remedy("remove it, or change the type"));
    }
    let text = &place.get_ref().text;
    Decimal::parse(text.as_bytes()).ok().filter(|_| !text.contains(',')).ok_or_else(|| {
        document.error(place, format!("`{text}` is not a number")).remedy("write one such as 0.001")
    })
}
