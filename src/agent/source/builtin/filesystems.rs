//! `builtin = "filesystems"`: the room on each mounted file system that can fill up.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::sys::statvfs::fstatvfs;

use crate::agent::io::{Mount, read_capped};
use crate::agent::source::item::{ItemKind, SourceItem};

/// The kernel's own, images that are always full, and containers' layers.
const SKIPPED_TYPES: [&str; 25] = [
    "autofs",
    "binfmt_misc",
    "bpf",
    "cgroup",
    "cgroup2",
    "configfs",
    "debugfs",
    "devpts",
    "devtmpfs",
    "efivarfs",
    "erofs",
    "fusectl",
    "hugetlbfs",
    "iso9660",
    "mqueue",
    "nsfs",
    "overlay",
    "proc",
    "pstore",
    "ramfs",
    "rpc_pipefs",
    "securityfs",
    "squashfs",
    "sysfs",
    "tracefs",
];
const SKIPPED_PLACES: [&str; 5] = ["/dev", "/proc", "/sys", "/run/credentials", "/run/user"];

pub(in crate::agent::source) fn list(mounts: &[Mount]) -> Vec<SourceItem> {
    let mut roots = HashMap::<_, Vec<_>>::new();
    mounts.iter().for_each(|mount| roots.entry(&mount.device).or_default().push(&mount.root));
    // A directory that is bound elsewhere, as a sandbox does with many, is no further file system.
    let is_part_of_another = |mount: &Mount| {
        roots[&mount.device].iter().any(|&root| *root != mount.root && mount.root.starts_with(root))
    };
    let is_real = |mount: &&Mount| {
        let is_skipped = SKIPPED_TYPES.contains(&mount.file_system.as_str())
            || SKIPPED_PLACES.iter().any(|place| mount.point.starts_with(place))
            || is_part_of_another(mount);
        mount.point == Path::new("/") || !is_skipped
    };
    let topmost: BTreeMap<_, _> = mounts.iter().map(|mount| (&mount.point, mount)).collect();
    // What the host mounts on a directory that a sandbox has bound shows twice there, in any order.
    let mut ids = HashMap::<_, Vec<_>>::new();
    for mount in mounts {
        ids.entry((&mount.point, &mount.device)).or_default().push(mount.id);
    }
    let item = |mount: &Mount| SourceItem {
        labels: [("mountpoint", &*mount.point.to_string_lossy())].into_iter().collect(),
        path: mount.point.clone(),
        kind: ItemKind::Mount(ids[&(&mount.point, &mount.device)].clone()),
    };
    topmost.into_values().filter(is_real).map(item).collect()
}

/// The figures of the file system that is mounted at `point` under one of `ids`, as `key=value` lines.
pub(in crate::agent::source) fn read(point: &Path, ids: &[u64]) -> io::Result<Vec<u8>> {
    let directory = File::options().read(true).custom_flags(libc::O_PATH).open(point)?;
    // Once it is unmounted or covered, the figures at its path are another's.
    let details = read_capped(File::open(format!("/proc/self/fdinfo/{}", directory.as_raw_fd()))?)?;
    let details = String::from_utf8_lossy(&details);
    let found =
        details.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse::<u64>().ok());
    if found.is_some_and(|found| !ids.contains(&found)) {
        return Err(io::Error::other("another file system is at its path"));
    }
    let room = fstatvfs(&directory)?;
    let bytes = |blocks| u128::from(blocks) * u128::from(room.fragment_size());
    let [size, free, available] =
        [room.blocks(), room.blocks_free(), room.blocks_available()].map(bytes);
    let (inodes, inodes_free) = (room.files(), room.files_free());
    Ok(format!("size={size}\nfree={free}\navailable={available}\ninodes={inodes}\ninodes_free={inodes_free}\n").into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_real_file_system_stands_once() {
        let mounts = Mount::parse_all(
            "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
             21 20 0:5 / /proc rw - proc proc rw\n\
             22 20 0:6 / /run rw shared:2 - tmpfs tmpfs rw\n\
             23 20 8:1 /usr /usr ro - ext4 /dev/sda1 rw\n\
             24 20 8:2 / /mnt/my\\040disk rw - vfat /dev/sda2 rw\n\
             25 20 8:3 / /home rw - ext4 /dev/sda3 rw\n\
             26 25 0:6 /systemd/inaccessible/dir /home ro - tmpfs tmpfs rw\n\
             27 20 0:7 / /dev/shm rw - tmpfs tmpfs rw\n\
             28 30 8:1 /var/tmp /var/tmp rw - ext4 /dev/sda1 rw\n\
             29 28 0:8 / /var/tmp rw - tmpfs tmpfs rw\n\
             30 20 0:8 / /var/tmp rw - tmpfs tmpfs rw\n",
        );
        let found: Vec<_> = list(&mounts)
            .into_iter()
            .map(|item| (item.labels.get("mountpoint").unwrap().to_owned(), item.kind))
            .collect();
        assert_eq!(
            found,
            [
                ("/", vec![20]),
                ("/mnt/my disk", vec![24]),
                ("/run", vec![22]),
                ("/var/tmp", vec![29, 30])
            ]
            .map(|(point, ids)| (point.to_owned(), ItemKind::Mount(ids)))
        );
    }
}
