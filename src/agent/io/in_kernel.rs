//! Sets of files that the kernel lists and fills from its own memory, so that they need no thread.

use std::path::{Path, PathBuf};

use nix::sys::statfs::{PROC_SUPER_MAGIC, SYSFS_MAGIC, statfs};

/// A directory, and the file in each of its entries. Others in sysfs wait for a driver or a lock.
const NEVER_BLOCKING: [(&str, &str); 3] =
    [("/proc/pressure", ""), ("/sys/block", "stat"), ("/sys/class/net", "operstate")];

/// Whether neither a search for `pattern` nor a read of what it finds can block. This itself may.
pub(crate) fn never_blocks(pattern: &Path) -> bool {
    NEVER_BLOCKING.into_iter().any(|(directory, file)| {
        let in_entry = |rest: &Path| rest.iter().skip(1).collect::<PathBuf>();
        // In a container, a FUSE server may stand in for it.
        let is_the_kernels = || {
            statfs(directory)
                .is_ok_and(|of| [PROC_SUPER_MAGIC, SYSFS_MAGIC].contains(&of.filesystem_type()))
        };
        pattern.strip_prefix(directory).is_ok_and(|rest| in_entry(rest) == Path::new(file))
            && is_the_kernels()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_known_files_of_a_known_directory_need_no_thread() {
        assert!(never_blocks(Path::new("/sys/class/net/{interface}/operstate")));
        for other in ["net/{i}/speed", "net/{i}/device/operstate", "net/{i}", "hwmon/*/operstate"] {
            assert!(!never_blocks(&Path::new("/sys/class").join(other)), "{other}");
        }
    }
}
