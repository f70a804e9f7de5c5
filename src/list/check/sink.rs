//! The checks on sinks, and their defaults.

use std::path::Path;
use std::time::Duration;

use toml::Spanned;

use super::key::optional;
use super::{number, resource};
use crate::input::{Document, FileError};
use crate::list::file::SinkTable;
use crate::list::{Input, PathPattern, Resource, Scaling, Sink, Source};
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
    let scaling = scaling(document, place, ty, source, &resource)?;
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

/// A written value must read back as itself. The source's own file takes what it gives, so there
/// the source's scaling holds. Of any other sink, only the list's author knows what it takes.
fn scaling(
    document: &Document,
    place: &Spanned<SinkTable>,
    ty: Type,
    source: Option<&Source>,
    resource: &Resource,
) -> Result<Option<Scaling>, FileError> {
    let SinkTable { scale, offset, .. } = place.get_ref();
    let of_source = source.and_then(|source| source.pick.scaling);
    if source.is_some_and(|source| is_same_file(&source.reader.input, resource)) {
        return number::scaling(document, [scale, offset], ty, of_source);
    }
    let (read, none) = (of_source.unwrap_or(Scaling::NONE), Scaling::NONE);
    for (key, stated, read, neutral) in
        [("scale", scale, read.scale, none.scale), ("offset", offset, read.offset, none.offset)]
    {
        if stated.is_none() && read != neutral {
            let (read, neutral) = (read.plain(), neutral.plain());
            let problem = format!("the source has {key} = {read}, and the sink states no `{key}`");
            return Err(document.error(place, problem).remedy(format!(
                "add {key} = {read} if it takes the source's raw numbers, or {key} = {neutral} if it takes the entry's"
            )));
        }
    }
    number::scaling(document, [scale, offset], ty, None)
}

/// By path alone, which a `*` in the other may stand for. Links are not followed, since a list
/// must load alike on a master, which does not have them.
fn is_same_file(input: &Input, resource: &Resource) -> bool {
    let (Input::One(Resource::File(read)), Resource::File(written)) = (input, resource) else {
        return false;
    };
    let covers = |pattern: &Path, path| {
        PathPattern { path: pattern.to_owned(), has_labels: false }.covers(path)
    };
    covers(read, written) || covers(written, read)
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
