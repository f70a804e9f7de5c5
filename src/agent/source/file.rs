//! Reads a source's file.

use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use nix::sys::statfs::{self, FsType, fstatfs};

use super::age::Stamp;
use crate::agent::io::read_capped;

/// Their files are made up at each read, so their times say nothing.
const KERNEL_FILE_SYSTEMS: [FsType; 6] = [
    statfs::PROC_SUPER_MAGIC,
    statfs::SYSFS_MAGIC,
    statfs::CGROUP_SUPER_MAGIC,
    statfs::CGROUP2_SUPER_MAGIC,
    statfs::DEBUGFS_MAGIC,
    statfs::TRACEFS_MAGIC,
];

/// The content and, unless the kernel makes it up at each read, its stamp.
pub(super) fn read(path: &Path) -> io::Result<(Vec<u8>, Option<Stamp>)> {
    let file = File::options().read(true).custom_flags(libc::O_NOCTTY).open(path)?;
    let metadata = file.metadata()?;
    let content = read_capped(&file)?;
    let is_live = !metadata.is_file()
        || (metadata.len() == 0 && !content.is_empty())
        || KERNEL_FILE_SYSTEMS.contains(&fstatfs(&file)?.filesystem_type());
    if is_live {
        return Ok((content, None));
    }
    // A writer may have emptied the file since its time was first looked at.
    let modified = if content.is_empty() { file.metadata()? } else { metadata }.modified()?;
    let mut hasher = DefaultHasher::new();
    hasher.write(&content);
    Ok((content, Some(Stamp { modified, content_hash: hasher.finish(), read: SystemTime::now() })))
}
