//! How large a fleet may be.

use std::path::Path;

use crate::input::{FileError, Problem, SizeLimit};

/// Of a fleet file, and of a CSV inventory.
pub(super) const SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 512 };
/// Of a file or an answer with target groups, and of what its aliases stand for.
pub(super) const GROUPS_SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 64 };
/// In such a file or answer.
pub(super) const MAX_TARGETS: usize = 1_000_000;
/// Of its lists and maps.
pub(super) const MAX_DEPTH: usize = 32;
/// In one of its groups.
pub(super) const MAX_VALUES: usize = 2 * MAX_TARGETS;
/// That one `*` stands for.
pub(super) const MAX_FILES: usize = 10_000;
/// In all shards together.
pub(super) const MAX_DEVICES: usize = 4_000_000;
pub(super) const MAX_NETWORKS: usize = 256;

pub(super) fn device_limit() -> Problem {
    Problem::new(
        format!("the fleet is over the limit of {MAX_DEVICES} devices"),
        "divide it into several fleet files, each with masters of its own",
    )
}

pub(super) fn too_many_devices(path: &Path) -> FileError {
    FileError::from_problem(path, device_limit())
}
