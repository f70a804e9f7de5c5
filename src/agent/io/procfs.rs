//! Files of procfs that stay open, and are read without a thread.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use parking_lot::Mutex;

/// The kernel fills these from its own counters, and never replaces them. Others in procfs wait
/// for a process or a device, or come and go with one.
const NEVER_BLOCKING: [&str; 11] = [
    "/proc/diskstats",
    "/proc/loadavg",
    "/proc/meminfo",
    "/proc/net/dev",
    "/proc/pressure/cpu",
    "/proc/pressure/io",
    "/proc/pressure/irq",
    "/proc/pressure/memory",
    "/proc/stat",
    "/proc/uptime",
    "/proc/vmstat",
];
/// A longer one, as with hundreds of interfaces, takes long enough to delay an answer.
const MAX_LENGTH: usize = 16 << 10;
/// Under a lower limit, there are no descriptors to spare.
const LEAST_DESCRIPTORS: u64 = 256;

/// A place for each of [`NEVER_BLOCKING`], or none.
pub(crate) struct OpenFiles(Vec<Mutex<Option<File>>>);

impl OpenFiles {
    pub(super) fn new(descriptors: u64) -> Self {
        let count = if descriptors < LEAST_DESCRIPTORS { 0 } else { NEVER_BLOCKING.len() };
        Self(std::iter::repeat_with(Mutex::default).take(count).collect())
    }

    /// Keeps `file` open if it is one for that. It has just given `length` bytes. This may block.
    pub(crate) fn offer(&self, path: &Path, file: File, length: usize) {
        // In a container, a FUSE server may stand in for it.
        let is_procfs = || fstatfs(&file).is_ok_and(|of| of.filesystem_type() == PROC_SUPER_MAGIC);
        if let Some(place) = self.place_of(path).filter(|_| length < MAX_LENGTH && is_procfs()) {
            *place.lock() = Some(file);
        }
    }

    /// What the file at `path` says now, if it is open. One that fails or grows long is closed.
    pub(crate) fn read(&self, path: &Path) -> Option<Vec<u8>> {
        let mut place = self.place_of(path)?.lock();
        let file = place.take()?;
        let content = read_from_start(&file)?;
        *place = Some(file);
        Some(content)
    }

    fn place_of(&self, path: &Path) -> Option<&Mutex<Option<File>>> {
        self.0.get(NEVER_BLOCKING.iter().position(|known| path.as_os_str() == *known)?)
    }
}

fn read_from_start(file: &File) -> Option<Vec<u8>> {
    let (mut content, mut page) = (Vec::new(), [0; 4096]);
    while content.len() < MAX_LENGTH {
        match file.read_at(&mut page, content.len() as u64).ok()? {
            0 => return Some(content),
            length => content.extend_from_slice(&page[..length]),
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is read at `path` after `opened` was offered as the file there.
    fn read(descriptors: u64, path: &str, opened: &str, length: usize) -> Option<Vec<u8>> {
        let files = OpenFiles::new(descriptors);
        files.offer(Path::new(path), File::open(opened).unwrap(), length);
        files.read(Path::new(path))
    }

    #[test]
    fn only_a_short_file_of_the_kernels_that_never_blocks_stays_open() {
        let vmstat = String::from_utf8(read(1024, "/proc/vmstat", "/proc/vmstat", 1).unwrap());
        let lines = |text: String| text.lines().count();
        assert_eq!(lines(vmstat.unwrap()), lines(std::fs::read_to_string("/proc/vmstat").unwrap()));

        assert_eq!(read(1024, "/proc/vmstat", "/proc/vmstat", MAX_LENGTH), None);
        assert_eq!(read(64, "/proc/vmstat", "/proc/vmstat", 1), None);
        assert_eq!(read(1024, "/proc/vmstat", "/dev/null", 1), None);
        assert_eq!(read(1024, "/proc/self/cmdline", "/proc/self/cmdline", 1), None);
    }

    #[test]
    fn a_file_is_read_whole_until_it_grows_long() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(MAX_LENGTH as u64 - 1).unwrap();
        assert_eq!(read_from_start(&file), Some(vec![0; MAX_LENGTH - 1]));
        file.set_len(MAX_LENGTH as u64).unwrap();
        assert_eq!(read_from_start(&file), None);
    }
}
