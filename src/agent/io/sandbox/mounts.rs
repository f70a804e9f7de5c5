//! The mounts that a process sees, as proc_pid_mountinfo(5) lists them.

use std::path::{Path, PathBuf};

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
    pub(super) fn parse(mountinfo: &str) -> Self {
        Self(mountinfo.lines().filter_map(Mount::parse).collect())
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
    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let mut fields = mount.split(' ').skip(3);
        let (root, point, options) = (fields.next()?, fields.next()?, fields.next()?);
        let kind = if root.contains("/systemd-private-") {
            Kind::PrivateTmp
        } else if root.contains("/systemd/inaccessible/") {
            Kind::Inaccessible
        } else if point == "/dev" && file_system.starts_with("tmpfs ") {
            Kind::PrivateDevices
        } else if point == "/proc" && file_system.contains("hidepid=") {
            Kind::OwnProcesses
        } else {
            Kind::Plain
        };
        let is_read_only = |options: &str| options.split(',').any(|option| option == "ro");
        let is_made_read_only =
            is_read_only(options) && !is_read_only(file_system.rsplit(' ').next()?);
        Some(Self { point: unescape(point).into(), kind, is_made_read_only })
    }
}

fn unescape(path: &str) -> String {
    let escapes = [(r"\040", " "), (r"\011", "\t"), (r"\012", "\n"), (r"\134", r"\")];
    escapes.iter().fold(path.to_owned(), |path, (escape, plain)| path.replace(escape, plain))
}
