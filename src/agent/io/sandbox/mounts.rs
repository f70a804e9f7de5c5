//! Which of the sandbox's settings made each mount.

use std::path::{Path, PathBuf};

use crate::agent::io::mountinfo;

pub(super) struct Mounts(Vec<Mount>);

pub(super) struct Mount {
    pub(super) point: PathBuf,
    pub(super) kind: Kind,
    /// Read-only here, though the file system itself is not.
    pub(super) is_made_read_only: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// `PrivateTmp=`
    PrivateTmp,
    /// `PrivateDevices=`
    PrivateDevices,
    /// `ProtectHome=`, `InaccessiblePaths=` and the settings that protect the kernel.
    Inaccessible,
    /// `ProtectProc=`
    OwnProcesses,
    Plain,
}

impl Mounts {
    pub(super) fn parse(table: &str) -> Self {
        Self(mountinfo::Mount::parse_all(table).into_iter().map(Mount::new).collect())
    }

    /// Containers have a `/dev` of their own and read-only mounts too, so those prove nothing.
    pub(super) fn are_systemds(&self) -> bool {
        self.0.iter().any(|mount| matches!(mount.kind, Kind::PrivateTmp | Kind::Inaccessible))
    }

    /// Of several mounts at one point, the last covers the others.
    pub(super) fn holding(&self, path: &Path) -> Option<&Mount> {
        let above = self.0.iter().filter(|mount| path.starts_with(&mount.point));
        above.max_by_key(|mount| mount.point.as_os_str().len())
    }
}

impl Mount {
    fn new(mount: mountinfo::Mount) -> Self {
        let (root, point) = (mount.root.to_string_lossy(), mount.point);
        let kind = if root.contains("/systemd-private-") {
            Kind::PrivateTmp
        } else if root.contains("/systemd/inaccessible/") {
            Kind::Inaccessible
        } else if point == Path::new("/dev") && mount.file_system == "tmpfs" {
            Kind::PrivateDevices
        } else if point == Path::new("/proc") && mount.file_system_options.contains("hidepid=") {
            Kind::OwnProcesses
        } else {
            Kind::Plain
        };
        let is_read_only = |options: &str| options.split(',').any(|option| option == "ro");
        let is_made_read_only =
            is_read_only(&mount.options) && !is_read_only(&mount.file_system_options);
        Self { point, kind, is_made_read_only }
    }
}
