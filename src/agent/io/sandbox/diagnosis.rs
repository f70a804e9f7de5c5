//! Finds the obstacle behind a failure.

use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::LazyLock;

use nix::unistd::{Gid, getgroups, getuid};

use super::mounts::{Kind, Mounts};
use super::obstacle::{Hardware, Obstacle};
use super::resolve::resolve;
use crate::list::Program;

/// What `DynamicUser=` picks from.
const TEMPORARY_USERS: RangeInclusive<u32> = 61184..=65519;
/// What `ProtectHome=` covers.
const HOMES: [&str; 3] = ["/home", "/root", "/run/user"];
const PROCESS_FINDERS: [&str; 4] = ["pgrep", "pidof", "pkill", "ps"];
const BUS_CLIENTS: [&str; 4] = ["systemctl", "busctl", "timedatectl", "loginctl"];

/// The sandbox as it is, drop-ins included. None of it changes while a service runs.
pub(super) struct Sandbox {
    mounts: Mounts,
    groups: Vec<String>,
    has_temporary_user: bool,
}

/// How an access failed.
#[derive(Clone, Copy, PartialEq)]
enum Symptom {
    Missing,
    /// By the file's mode.
    Denied,
    /// By the device policy.
    NotPermitted,
    ReadOnly,
}

impl Sandbox {
    /// `None` outside a sandbox of systemd's.
    pub(super) fn current() -> Option<&'static Self> {
        static CURRENT: LazyLock<Option<Sandbox>> = LazyLock::new(|| {
            let mountinfo = std::fs::read("/proc/self/mountinfo").ok()?;
            let table = std::fs::read_to_string("/etc/group").unwrap_or_default();
            let groups = getgroups().unwrap_or_default().into_iter();
            let groups = groups.filter_map(|id| group_name(&table, id));
            Sandbox::new(&String::from_utf8_lossy(&mountinfo), getuid().as_raw(), groups)
        });
        CURRENT.as_ref()
    }

    pub(super) fn new(
        mountinfo: &str,
        user: u32,
        groups: impl Iterator<Item = String>,
    ) -> Option<Self> {
        let mounts = Mounts::parse(mountinfo);
        mounts.are_systemds().then(|| Self {
            mounts,
            groups: groups.collect(),
            has_temporary_user: TEMPORARY_USERS.contains(&user),
        })
    }

    /// Why a write to `path` would succeed and yet reach nobody. It may block.
    pub(super) fn diverts(&self, path: &Path) -> Option<Obstacle> {
        let mount = self.mounts.holding(&resolve(path))?;
        (mount.kind == Kind::PrivateTmp).then(|| Obstacle::HiddenFiles(mount.point.clone()))
    }

    /// Why access to `path` gave `error`, if the sandbox is why. It may block.
    pub(super) fn explain_file(&self, path: &Path, error: &io::Error) -> Option<Obstacle> {
        self.obstacle_at(&resolve(path), Symptom::of(error)?)
    }

    /// A command's own accesses are not seen, so this goes by the paths and the programs that its
    /// arguments and its complaint name.
    pub(super) fn explain_command(&self, program: &Program, error: &io::Error) -> Option<Obstacle> {
        if error.kind() == ErrorKind::TimedOut {
            return None;
        }
        if error.raw_os_error().is_some() {
            // It did not start. A bare name was looked for in PATH, which the sandbox leaves alone.
            return program.path.is_absolute().then(|| self.explain_file(&program.path, error))?;
        }
        let (name, complaint) = (program.path.to_string_lossy(), error.to_string());
        let texts = [&complaint[..], &name].into_iter();
        let texts = texts.chain(program.arguments.iter().map(String::as_str));
        let words: Vec<_> = texts.flat_map(words).collect();
        let symptom = Symptom::named_in(&complaint);
        let by_path = |path: &&Path| match symptom {
            Some(symptom @ (Symptom::ReadOnly | Symptom::Denied | Symptom::NotPermitted))
                if path.to_str().is_some_and(|path| complaint.contains(path)) =>
            {
                self.obstacle_at(path, symptom)
            }
            // Only a mount of the sandbox's own is looked at, and those do not block.
            _ => self.obstacle_at(path, Symptom::Missing).filter(|_| !path.exists()),
        };
        let by_name = |path: &&Path| self.obstacle_to(path.file_name()?.to_str()?, &complaint);
        let mut paths = words.iter().filter(|word| word.is_absolute());
        paths.find_map(by_path).or_else(|| words.iter().find_map(by_name))
    }

    fn obstacle_at(&self, path: &Path, symptom: Symptom) -> Option<Obstacle> {
        let mount = self.mounts.holding(path)?;
        let (point, hardware) = (mount.point.clone(), Hardware::at(path));
        match (mount.kind, symptom) {
            (Kind::PrivateTmp, Symptom::Missing) => Some(Obstacle::HiddenFiles(point)),
            (Kind::Inaccessible, _) if HOMES.iter().any(|home| point == Path::new(home)) => {
                Some(Obstacle::HiddenFiles(point))
            }
            (Kind::Inaccessible, _) => Some(Obstacle::Inaccessible(point)),
            (Kind::PrivateDevices, _) => Some(Obstacle::Device(hardware)),
            (Kind::OwnProcesses, Symptom::Missing) if is_of_a_process(path) => {
                Some(Obstacle::HiddenProcesses)
            }
            (_, Symptom::Missing) => None,
            (_, Symptom::NotPermitted) => {
                path.starts_with("/dev").then_some(Obstacle::Device(hardware))
            }
            (_, Symptom::ReadOnly) if !mount.is_made_read_only => None,
            _ if hardware.is_some_and(|hardware| self.bars(hardware)) => {
                Some(Obstacle::Device(hardware))
            }
            (_, Symptom::ReadOnly) => Some(Obstacle::ReadOnly),
            (_, Symptom::Denied) => Some(Obstacle::Permissions),
        }
    }

    fn obstacle_to(&self, program: &str, complaint: &str) -> Option<Obstacle> {
        if let Some(hardware) = Hardware::used_by(program) {
            return self.bars(hardware).then_some(Obstacle::Device(Some(hardware)));
        }
        if PROCESS_FINDERS.contains(&program) && self.has("/proc", Kind::OwnProcesses) {
            return Some(Obstacle::HiddenProcesses);
        }
        // `systemctl is-active` also fails, but silently, for a unit that is not active.
        let is_turned_away = self.has_temporary_user && complaint.contains("Failed to");
        (BUS_CLIENTS.contains(&program) && is_turned_away).then_some(Obstacle::SystemBus)
    }

    /// Whether its drop-in is missing.
    fn bars(&self, hardware: &Hardware) -> bool {
        self.has("/dev", Kind::PrivateDevices)
            || !self.groups.iter().any(|group| group == hardware.group)
    }

    fn has(&self, point: &str, kind: Kind) -> bool {
        self.mounts.holding(Path::new(point)).is_some_and(|mount| mount.kind == kind)
    }
}

impl Symptom {
    fn of(error: &io::Error) -> Option<Self> {
        match error.kind() {
            ErrorKind::NotFound => Some(Self::Missing),
            _ if error.raw_os_error() == Some(libc::EPERM) => Some(Self::NotPermitted),
            ErrorKind::PermissionDenied => Some(Self::Denied),
            ErrorKind::ReadOnlyFilesystem => Some(Self::ReadOnly),
            _ => None,
        }
    }

    fn named_in(complaint: &str) -> Option<Self> {
        let texts = [
            ("Permission denied", Self::Denied),
            ("Operation not permitted", Self::NotPermitted),
            ("Read-only file system", Self::ReadOnly),
        ];
        texts.into_iter().find_map(|(text, symptom)| complaint.contains(text).then_some(symptom))
    }
}

/// What may be paths and program names in a shell line or a message.
fn words(text: &str) -> impl Iterator<Item = &Path> {
    let is_separator = |c: char| c.is_whitespace() || "\"'`‘’<>|&;:,=()".contains(c);
    text.split(is_separator).map(Path::new)
}

fn is_of_a_process(path: &Path) -> bool {
    let name = path.iter().nth(2).and_then(|name| name.to_str());
    name.is_some_and(|name| name.parse::<u32>().is_ok())
}

/// The groups that own devices are local, so a static agent need not carry the C library's lookup.
pub(super) fn group_name(table: &str, id: Gid) -> Option<String> {
    table.lines().find_map(|line| {
        let mut fields = line.split(':');
        let name = fields.next()?;
        (fields.nth(1)?.parse() == Ok(id.as_raw())).then(|| name.to_owned())
    })
}
