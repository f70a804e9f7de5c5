//! How large a fleet may be.

use std::path::Path;

use crate::input::{FileError, Problem, SizeLimit};

/// TOML is parsed whole, which takes some thirty times its size.
pub(super) const FLEET_SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 32 };
pub(super) const SHEET_SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 512 };
/// In bytes.
pub(super) const MAX_ROW: usize = 1 << 20;
/// As many as a spreadsheet has.
pub(super) const MAX_COLUMNS: usize = 16_384;
/// Of a file or an answer with target groups.
pub(super) const GROUPS_SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 64 };
/// In such a file or answer.
pub(super) const MAX_TARGETS: usize = 1_000_000;
/// Of YAML's lists and maps.
pub(super) const MAX_DEPTH: usize = 32;
/// In YAML, with its aliases written out.
pub(super) const MAX_VALUES: usize = 8_000_000;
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
