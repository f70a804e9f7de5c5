//! Lines of JSON.

use serde::Serialize;

use super::is_unprintable;

/// JSON on one line, safe for a terminal. A string in this form is valid TOML too.
pub(crate) fn printable(value: &(impl Serialize + ?Sized)) -> String {
    let mut line = String::new();
    for character in serde_json::to_string(value).unwrap_or_default().chars() {
        match is_unprintable(character) {
            true => line.push_str(&format!("\\u{:04x}", u32::from(character))),
            false => line.push(character),
        }
    }
    line
}
