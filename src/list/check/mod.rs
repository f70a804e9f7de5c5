//! Turns a list's file into a list, or says what is wrong with it.

mod claims;
mod entry;
mod key;
mod number;
mod pick;
mod resource;
mod rows;
mod sink;
mod source;

use std::path::Path;

use toml::Spanned;

use self::claims::{ListClaims, Places};
use self::key::remedy_for;
use self::source::SourceChecker;
use super::file::ListFile;
use super::includes::Includes;
use super::{ExchangeList, Identifier};
use crate::input::{Document, FileError};
use crate::wire::{Type, Value, replace_reserved};

/// `include` loads a list that this one builds on.
pub(super) fn list(
    document: &Document,
    include: impl Fn(&Path) -> Result<ExchangeList, FileError>,
) -> Result<ExchangeList, FileError> {
    let file: ListFile = document.parse_toml()?;
    let serial = device_text(document, file.device.serial)?;
    let stem =
        || replace_reserved(&document.path().file_stem().unwrap_or_default().to_string_lossy());
    let identifier = device_text(document, file.device.identifier)?
        .map_or_else(|| Identifier::Implied(stem()), Identifier::Stated);

    let (mut claims, mut entries) = (ListClaims::new(document), Vec::new());
    let mut includes = Includes::default();
    for name in &file.include {
        let offset = name.span().start;
        let included = include(name.get_ref())
            .map_err(|error| error.named_in(document.path(), document.line_at(offset).0))?;
        let path = document.directory().join(name.get_ref());
        includes.add(path, included.len() > 0, &included.includes);
        for (entry, binding) in included.with_bindings() {
            claims.add(entry, binding, Places { index: offset, name: offset, topic: offset })?;
            entries.push((entry.clone(), binding.clone()));
        }
    }
    let mut sources = SourceChecker::new(document, &file.source)?;
    for table in &file.entry {
        let (entry, binding) = entry::check(document, table, &mut sources)?;
        claims.add(&entry, &binding, Places::of(table))?;
        entries.push((entry, binding));
    }
    let mut list = ExchangeList::new(serial, identifier, entries);
    list.includes = includes;
    Ok(list)
}

fn device_text(
    document: &Document,
    text: Option<Spanned<String>>,
) -> Result<Option<String>, FileError> {
    let Some(text) = text else { return Ok(None) };
    match Value::parse(Type::String, text.get_ref().as_bytes()) {
        Ok(_) => Ok(Some(text.into_inner())),
        Err(error) => Err(document
            .error(&text, format!("this text cannot be sent: {error}"))
            .remedy(remedy_for(error))),
    }
}
