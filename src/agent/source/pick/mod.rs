//! Finds an entry's value in what a source gave. It does no I/O.

mod convert;
mod json;
mod key;
mod line;
mod picker;
#[cfg(test)]
mod tests;
mod text;

pub(super) use picker::{Miss, Picker};
pub(super) use text::Text;
