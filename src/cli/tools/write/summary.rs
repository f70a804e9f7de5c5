//! How `write` ends when values were turned down.

use crate::cli::failure::Failure;
use crate::cli::output::counted;

pub(super) fn not_written(count: usize) -> Failure {
    Failure::Failed(counted(count, "value was not written", "values were not written"))
}
