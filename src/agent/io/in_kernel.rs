//! Sets of files that the kernel lists and fills from its own memory, so that they need no thread.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{PROC_SUPER_MAGIC, SYSFS_MAGIC, statfs};

/// A directory, and the file in each of its entries. Others in sysfs wait for a driver or a lock.
const NEVER_BLOCKING: [(&str, &str); 3] =
    [("/proc/pressure", ""), ("/sys/block", "stat"), ("/sys/class/net", "operstate")];
/// A directory with more takes long enough to delay an answer.
const MOST_ENTRIES: usize = 48;

/// Whether neither a search for `pattern` nor a read of what it has `found` can block. This itself may.
pub(crate) fn never_blocks<'a>(pattern: &Path, mut found: impl Iterator<Item = &'a Path>) -> bool {
    let is_searched = |&(directory, file): &(&str, &str)| {
        let in_entry = |rest: &Path| rest.iter().skip(1).collect::<PathBuf>();
        pattern.strip_prefix(directory).is_ok_and(|rest| in_entry(rest) == Path::new(file))
    };
    let Some((directory, _)) = NEVER_BLOCKING.into_iter().find(is_searched) else { return false };
    let directory = Path::new(directory);
    // In a container, a FUSE server may stand in for the directory, or for single files.
    let device_of = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
    let device = device_of(directory);
    statfs(directory)
        .is_ok_and(|of| [PROC_SUPER_MAGIC, SYSFS_MAGIC].contains(&of.filesystem_type()))
        && directory.read_dir().is_ok_and(|mut entries| entries.nth(MOST_ENTRIES).is_none())
        && found.all(|file| device_of(file) == device)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_known_files_of_a_known_directory_need_no_thread() {
        let interfaces = Path::new("/sys/class/net");
        let holds = |pattern: &str, found: &str| {
            never_blocks(&interfaces.join(pattern), [&*interfaces.join(found)].into_iter())
        };
        let are_few = interfaces.read_dir().unwrap().count() <= MOST_ENTRIES;
        assert_eq!(holds("{interface}/operstate", "lo/operstate"), are_few);
        assert!(!holds("{interface}/operstate", "/dev/null"));
        for other in ["{i}/speed", "{i}/device/operstate", "{i}"] {
            assert!(!holds(other, "lo/operstate"), "{other}");
        }
    }
}
