//! How large a fleet may be.

use std::path::Path;

use crate::input::{FileError, SizeLimit};

/// Of a fleet file, and of each inventory.
pub(super) const SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 512 };
/// In all shards together.
pub(super) const MAX_DEVICES: usize = 4_000_000;
pub(super) const MAX_NETWORKS: usize = 256;

pub(super) fn too_many_devices(path: &Path) -> FileError {
    FileError::new(path, format!("the fleet is over the limit of {MAX_DEVICES} devices"))
        .remedy("divide it into several fleet files, each with masters of its own")
}
