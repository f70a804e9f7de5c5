//! The checks on keys that hold a value of the entry's type, or convert one.

use toml::Spanned;

use super::key::{optional, remedy_for};
use crate::input::{Document, FileError};
use crate::list::Scaling;
use crate::list::file::Scalar;
use crate::wire::{Decimal, Type, Value};

pub(super) fn value(
    document: &Document,
    place: &Spanned<Scalar>,
    ty: Type,
) -> Result<Value<'static>, FileError> {
    let Scalar { text, quoted } = place.get_ref();
    if ty == Type::String && !quoted {
        return Err(document.error(place, "this is not a string").remedy("put it in quotes"));
    }
    Value::parse_unambiguous(ty, text).map(Value::into_owned).map_err(|error| {
        document
            .error(place, format!("this is not a valid {ty}: {error}"))
            .remedy(remedy_for(error))
    })
}

pub(super) fn needed<T>(
    document: &Document,
    key: &str,
    place: &Spanned<T>,
    ty: Type,
) -> Result<(), FileError> {
    if ty.is_number() {
        return Ok(());
    }
    let problem = format!("`{key}` is for numbers, and this entry is a {ty}");
    Err(document.error(place, problem).remedy("remove it, or change the type"))
}

/// What `scale` and `offset` say, each in place of its part of `usual`.
pub(super) fn scaling(
    document: &Document,
    [scale, offset]: [&Option<Spanned<Scalar>>; 2],
    ty: Type,
    usual: Option<Scaling>,
) -> Result<Option<Scaling>, FileError> {
    let scale = optional(scale, |scale| factor(document, scale, ty))?;
    let offset = optional(offset, |offset| factor(document, offset, ty))?;
    if scale.or(offset).is_none() {
        return Ok(usual);
    }
    let usual = usual.unwrap_or(Scaling::NONE);
    Ok(Some(Scaling {
        scale: scale.unwrap_or(usual.scale),
        offset: offset.unwrap_or(usual.offset),
    }))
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
