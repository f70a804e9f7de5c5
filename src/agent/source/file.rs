//! Reads a source's file, and works out how old its content is.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::statfs::{PROC_SUPER_MAGIC, SYSFS_MAGIC, fstatfs};

use crate::agent::io::command::{MAX_OUTPUT, within_cap};

/// How long a program that has emptied its file gets to fill it again.
const REWRITE_PAUSE: Duration = Duration::from_millis(20);
/// File systems round their times, by as much as this.
const STAMP_SLACK: Duration = Duration::from_secs(2);

/// When a file was last written, and what the wall clock said as it was read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    modified: SystemTime,
    read: SystemTime,
}

/// The content and, unless the kernel makes it up at each read, its stamp.
pub(super) fn read(path: &Path) -> io::Result<(Vec<u8>, Option<Stamp>)> {
    let first = read_once(path)?;
    if !first.0.is_empty() || first.1.is_none() {
        return Ok(first);
    }
    std::thread::sleep(REWRITE_PAUSE);
    read_once(path)
}

fn read_once(path: &Path) -> io::Result<(Vec<u8>, Option<Stamp>)> {
    let file = File::options().read(true).custom_flags(libc::O_NOCTTY).open(path)?;
    let metadata = file.metadata()?;
    let mut content = Vec::with_capacity(4096);
    (&file).take(MAX_OUTPUT + 1).read_to_end(&mut content)?;
    let is_live = !metadata.is_file()
        || [PROC_SUPER_MAGIC, SYSFS_MAGIC].contains(&fstatfs(&file)?.filesystem_type());
    let stamp = Stamp { modified: metadata.modified()?, read: SystemTime::now() };
    Ok((within_cap(content)?, (!is_live).then_some(stamp)))
}

/// Follows a file's age on the monotonic clock. The wall clock is asked once for each content.
#[derive(Default)]
pub(super) struct Age(Option<Sighting>);

#[derive(Clone, Copy)]
struct Sighting {
    stamp: Stamp,
    at: Instant,
    /// The instant that the modification time stands for, if that is known.
    written: Option<Instant>,
}

impl Sighting {
    fn has_clock_jumped(self, wall: SystemTime, now: Instant) -> bool {
        let expected = self.stamp.read + (now - self.at);
        wall > expected + STAMP_SLACK || wall + STAMP_SLACK < expected
    }
}

impl Age {
    pub(super) fn as_of(
        &mut self,
        stamp: Option<Stamp>,
        max_age: Option<Duration>,
        now: Instant,
    ) -> Result<Instant, String> {
        let (Some(stamp @ Stamp { modified, read }), Some(max_age)) = (stamp, max_age) else {
            return Ok(now);
        };
        let by_wall = now.checked_sub(read.duration_since(modified).unwrap_or_default());
        let written = match self.0 {
            Some(last) if last.stamp.modified == modified => last.written,
            Some(last) if last.has_clock_jumped(read, now) => by_wall.max(Some(last.at)),
            // A time from the future says that the clock is not set, and nothing about the age.
            None if modified > read + STAMP_SLACK => None,
            _ => by_wall,
        };
        self.0 = Some(Sighting { stamp, at: now, written });
        written.filter(|&written| now <= written + max_age).ok_or_else(|| {
            format!("not written within the max-age of {}", humantime::format_duration(max_age))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: u64 = 365 * 24 * 3600;

    /// Whether the file is fresh at each `(modified, wall clock, monotonic clock)`, in seconds.
    fn freshness(reads: &[(u64, u64, u64)]) -> Vec<bool> {
        let (mut age, start) = (Age::default(), Instant::now());
        let wall = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let is_fresh = |&(modified, read, now): &(u64, u64, u64)| {
            let stamp = Stamp { modified: wall(modified), read: wall(read) };
            age.as_of(Some(stamp), Some(Duration::from_secs(60)), start + Duration::from_secs(now))
                .is_ok()
        };
        reads.iter().map(is_fresh).collect()
    }

    #[test]
    fn a_file_whose_writer_died_is_stale_until_it_is_written() {
        assert_eq!(
            freshness(&[(0, 7200, 0), (7201, 7201, 1), (7201, 7262, 62)]),
            [false, true, false]
        );
    }

    #[test]
    fn a_jump_of_the_wall_clock_changes_no_age() {
        assert_eq!(
            freshness(&[(100, 110, 0), (100, 50 * YEAR, 1), (100, 0, 51)]),
            [true, true, false]
        );
    }

    #[test]
    fn a_change_is_as_old_as_its_time_unless_the_clock_jumped_meanwhile() {
        let fresh = (9000, 9000, 0);
        assert_eq!(freshness(&[fresh, (9001, 9050, 50), (9001, 9062, 62)]), [true, true, false]);
        assert_eq!(freshness(&[fresh, (10, 9001, 1)]), [true, false]);
        assert_eq!(freshness(&[fresh, (9001, 50 * YEAR, 2)]), [true, true]);
    }

    #[test]
    fn a_file_from_the_future_has_no_known_age() {
        assert_eq!(freshness(&[(50 * YEAR, 10, 0), (11, 11, 1)]), [false, true]);
    }

    #[test]
    fn procfs_is_always_fresh() {
        assert!(read(Path::new("/proc/uptime")).unwrap().1.is_none());
    }
}
