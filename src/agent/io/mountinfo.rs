//! The mounts that a process sees, as proc_pid_mountinfo(5) lists them.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

pub(crate) struct Mount {
    pub(crate) id: u64,
    /// As in `8:1`.
    pub(crate) device: String,
    /// Which directory of its file system it shows.
    pub(crate) root: PathBuf,
    pub(crate) point: PathBuf,
    pub(crate) file_system: String,
}

impl Mount {
    pub(crate) const TABLE: &str = "/proc/self/mountinfo";

    pub(crate) fn read_all() -> io::Result<Vec<Self>> {
        // It gives no size, so `fs::read` would begin with 32 bytes.
        let mut table = Vec::with_capacity(4096);
        File::open(Self::TABLE)?.read_to_end(&mut table)?;
        Ok(Self::parse_all(&String::from_utf8_lossy(&table)))
    }

    pub(crate) fn parse_all(table: &str) -> Vec<Self> {
        table.lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let mut fields = mount.split(' ');
        Some(Self {
            id: fields.next()?.parse().ok()?,
            device: fields.nth(1)?.to_owned(),
            root: unescape(fields.next()?).into(),
            point: unescape(fields.next()?).into(),
            file_system: file_system.split(' ').next()?.to_owned(),
        })
    }
}

fn unescape(path: &str) -> String {
    if !path.contains('\\') {
        return path.to_owned();
    }
    let escapes = [(r"\040", " "), (r"\011", "\t"), (r"\012", "\n"), (r"\134", r"\")];
    escapes.iter().fold(path.to_owned(), |path, (escape, plain)| path.replace(escape, plain))
}
