//! How `write` ends when values were turned down, or not confirmed.

use std::fmt::Display;

use crate::cli::failure::Failure;
use crate::cli::output::{counted, note};

pub(super) fn not_written(count: usize) -> Failure {
    Failure::Failed(counted(count, "value was not written", "values were not written"))
}

pub(super) fn note_unconfirmed(first: impl Display) {
    note(format_args!(
        "No value from `{first}` on is confirmed, though the device may have applied some."
    ));
}
