//! What the checks on all keys share.

use crate::input::FileError;
use crate::wire::{MAX_STRING, ValueError};

pub(super) fn optional<T, U>(
    key: &Option<T>,
    check: impl FnOnce(&T) -> Result<U, FileError>,
) -> Result<Option<U>, FileError> {
    key.as_ref().map(check).transpose()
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
