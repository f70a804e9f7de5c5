//! What the checks on all keys share.

use toml::Spanned;

use crate::input::{Document, FileError, one_of};
use crate::wire::{MAX_STRING, ValueError};

pub(super) fn optional<T, U>(
    key: &Option<T>,
    check: impl FnOnce(&T) -> Result<U, FileError>,
) -> Result<Option<U>, FileError> {
    key.as_ref().map(check).transpose()
}

/// Whether `text` is `name`, in any letter case.
pub(super) fn is_spelled(text: &str, name: &str) -> bool {
    text.trim().eq_ignore_ascii_case(name)
}

/// The choice that a key names, or the default.
pub(super) fn choice<T: Copy + Default>(
    document: &Document,
    key: &Option<Spanned<String>>,
    choices: &[(&str, T)],
) -> Result<T, FileError> {
    let Some(word) = key else { return Ok(T::default()) };
    let text = word.get_ref();
    let named = choices.iter().find(|(name, _)| is_spelled(text, name));
    named.map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        document.error(word, format!("`{text}` is not a choice here")).remedy(one_of(text, &names))
    })
}

pub(super) fn remedy_for(error: ValueError) -> String {
    match error {
        ValueError::NotBoolean => "write true or false".to_owned(),
        ValueError::Comma => "write a decimal point, and no thousands separator".to_owned(),
        ValueError::NotWhole => {
            "write a whole number, or make the type single or double".to_owned()
        }
        ValueError::OutOfRange(_) => "change the number, or take a wider type".to_owned(),
        ValueError::Reserved(_) => {
            "the protocol has no escape for { } and : so leave it out".to_owned()
        }
        ValueError::TooLong => format!("shorten it to {MAX_STRING} bytes"),
        _ => "write a number, or change the type".to_owned(),
    }
}
