//! How old a file's content is, on the monotonic clock. The wall clock is asked once for each content.

use std::time::{Duration, Instant, SystemTime};

/// File systems round their times, by as much as this.
const STAMP_SLACK: Duration = Duration::from_secs(2);

/// What a file was like, and what the wall clock said as it was read.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileStamp {
    pub(super) modified: SystemTime,
    pub(super) content_hash: u64,
    pub(super) read: SystemTime,
}

#[derive(Default)]
pub(super) struct Age(Option<LastRead>);

#[derive(Clone, Copy)]
struct LastRead {
    stamp: FileStamp,
    at: Instant,
    /// The instant that the modification time stands for, if that is known.
    written: Option<Instant>,
}

impl FileStamp {
    /// When the file was written, going by the wall clock. A time from the future stands for now.
    fn written(self, now: Instant) -> Option<Instant> {
        now.checked_sub(self.read.duration_since(self.modified).unwrap_or_default())
    }
}

impl LastRead {
    fn next(self, stamp: FileStamp, now: Instant) -> Self {
        let written = if stamp.modified == self.stamp.modified {
            if stamp.content_hash == self.stamp.content_hash { self.written } else { Some(now) }
        } else if self.has_clock_jumped(stamp.read, now) {
            // All that is certain is that it changed since it was last seen.
            stamp.written(now).max(Some(self.at))
        } else {
            stamp.written(now)
        };
        Self { stamp, at: now, written }
    }

    fn has_clock_jumped(self, wall: SystemTime, now: Instant) -> bool {
        let expected = self.stamp.read + (now - self.at);
        wall > expected + STAMP_SLACK || wall + STAMP_SLACK < expected
    }
}

impl Age {
    /// When the content with this stamp was written, if that is known.
    pub(super) fn as_of(&mut self, stamp: FileStamp, now: Instant) -> Option<Instant> {
        let sighting = match self.0 {
            Some(last) => last.next(stamp, now),
            None => LastRead { stamp, at: now, written: stamp.written(now) },
        };
        self.0.insert(sighting).written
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
            let stamp = FileStamp { modified: wall(modified), content_hash: 0, read: wall(read) };
            let now = start + Duration::from_secs(now);
            age.as_of(stamp, now).is_some_and(|written| now - written <= Duration::from_secs(60))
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
    fn a_file_from_the_future_ages_from_when_it_was_seen_to_change() {
        assert_eq!(
            freshness(&[(YEAR, 10, 0), (YEAR, 71, 61), (YEAR + 62, 72, 62)]),
            [true, false, true]
        );
    }
}
