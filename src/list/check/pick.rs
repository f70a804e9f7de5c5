//! The checks on how a value is found in a source's text.

use std::num::NonZeroUsize;

use toml::Spanned;

use super::key::optional;
use super::number;
use crate::input::{Document, FileError, Problem};
use crate::list::file::{SourceTable, ValidTable};
use crate::list::{Locator, Pick, Pointer, TextPattern, Valid, is_less};
use crate::wire::Type;

pub(super) fn check(
    document: &Document,
    place: &Spanned<SourceTable>,
    ty: Type,
    has_rows: bool,
) -> Result<Pick, FileError> {
    let table = place.get_ref();
    let field = optional(&table.field, |field| {
        let number = usize::try_from(*field.get_ref()).ok().and_then(NonZeroUsize::new);
        number.ok_or_else(|| document.error(field, "there is no such field").remedy("count from 1"))
    })?;
    Ok(Pick {
        locator: locator(document, place)?,
        field,
        pattern: optional(&table.pattern, |pattern| {
            parsed(
                document,
                pattern,
                if has_rows { TextPattern::for_rows } else { TextPattern::new },
            )
        })?,
        invalid: table.invalid.iter().flatten().map(|reading| reading.text.clone()).collect(),
        scaling: number::scaling(document, [&table.scale, &table.offset], ty, None)?,
        valid: optional(&table.valid, |place| valid(document, place, ty))?.unwrap_or_default(),
    })
}

fn locator(
    document: &Document,
    place: &Spanned<SourceTable>,
) -> Result<Option<Locator>, FileError> {
    let table = place.get_ref();
    match (&table.line, &table.key, &table.json) {
        (None, None, None) => Ok(None),
        (Some(start), None, None) => Ok(Some(Locator::Line(start.trim_start().to_owned()))),
        (None, Some(text), None) => Ok(Some(Locator::Key(parsed(document, text, key)?))),
        (None, None, Some(text)) => {
            Ok(Some(Locator::Json(parsed(document, text, Pointer::parse)?)))
        }
        _ => Err(document
            .error(place, "`line`, `key` and `json` each find the value by themselves")
            .remedy("keep one of them")),
    }
}

fn key(text: &str) -> Result<String, Problem> {
    match text.trim().trim_end_matches([':', '=']).trim_end() {
        "" => Err(Problem::new("the key is empty", "give the word before the value")),
        key => Ok(key.to_owned()),
    }
}

fn parsed<T>(
    document: &Document,
    place: &Spanned<String>,
    parse: fn(&str) -> Result<T, Problem>,
) -> Result<T, FileError> {
    parse(place.get_ref()).map_err(|problem| document.problem_at(place.span().start, problem))
}

fn valid(document: &Document, place: &Spanned<ValidTable>, ty: Type) -> Result<Valid, FileError> {
    number::needed(document, "valid", place, ty)?;
    let bound = |key| optional(key, |bound| number::value(document, bound, ty));
    match (bound(&place.get_ref().min)?, bound(&place.get_ref().max)?) {
        (Some(min), Some(max)) if is_less(&max, &min) => Err(document
            .error(place, format!("`max` is below the `min` of {min}"))
            .remedy("swap them")),
        (min, max) => Ok(Valid { min, max }),
    }
}
