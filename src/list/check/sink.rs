//! The checks on sinks, and their defaults.

use std::path::Path;
use std::time::Duration;

use toml::Spanned;

use super::key::optional;
use super::{number, resource};
use crate::input::{Document, FileError};
use crate::list::file::SinkTable;
use crate::list::{Input, PathPattern, Resource, Sink, Source};
use crate::wire::{Decimal, Type};

/// Well inside the seven seconds that a client waits by default.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn check(
    document: &Document,
    place: &Spanned<SinkTable>,
    ty: Type,
    source: Option<&Source>,
) -> Result<Sink, FileError> {
    let table = place.get_ref();
    let resource = resource::check(document, place, table.file.as_ref(), table.command.as_ref())?;
    // What is written to a file must read back as the same value.
    let same_file = source.filter(|source| {
        source.pick.scaling.is_some() && is_same_file(&source.reader.input, &resource)
    });
    let inherited = same_file
        .and_then(|source| source.pick.scaling)
        .filter(|scaling| scaling.scale != Decimal::ZERO);
    let scaling = number::scaling(document, [&table.scale, &table.offset], ty, inherited)?;
    if scaling.is_some_and(|scaling| scaling.scale == Decimal::ZERO) {
        return Err(document.error(place, "a scale of 0 cannot be undone").remedy("use another"));
    }
    Ok(Sink {
        argument: optional(&table.argument, |place| argument(document, place, &resource))?,
        resource,
        scaling,
        timeout: table.timeout.map_or(TIMEOUT, |timeout| timeout.0),
    })
}

/// By its path, which a `*` in the other may stand for, or by the links that there are now.
fn is_same_file(input: &Input, resource: &Resource) -> bool {
    let (Input::One(Resource::File(read)), Resource::File(written)) = (input, resource) else {
        return false;
    };
    let covers = |pattern: &Path, path| {
        PathPattern { path: pattern.to_owned(), has_labels: false }.covers(path)
    };
    covers(read, written)
        || covers(written, read)
        || read
            .canonicalize()
            .is_ok_and(|read| written.canonicalize().is_ok_and(|written| read == written))
}

fn argument(
    document: &Document,
    place: &Spanned<String>,
    resource: &Resource,
) -> Result<String, FileError> {
    let text = place.get_ref();
    let (problem, remedy) = match (resource, text.split_once(Sink::PLACEHOLDER)) {
        (Resource::File(_), _) => ("`argument` is for a command", "remove it"),
        (_, None) => ("the argument has no place for the value", "put {} there, as in \"17={}\""),
        (_, Some(("-" | "--", _))) => {
            ("this would let a writer choose an option", "name the option, as in \"--level={}\"")
        }
        _ => return Ok(text.clone()),
    };
    Err(document.error(place, problem).remedy(remedy))
}
