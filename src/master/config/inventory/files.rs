//! Finds an inventory's files, and reads each once its writer has finished.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::input::{Document, FileError, SizeLimit};
use crate::master::config::limits::MAX_FILES;

/// A file that has not changed for this long is taken to be whole.
pub(super) const QUIET_TIME: Duration = Duration::from_secs(1);
/// How many quiet times a file gets to come to rest.
const TRIES: usize = 5;

/// It differs if the file has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::master::config) struct Stamp {
    inode: (u64, u64),
    length: u64,
    changed: (i64, i64),
}

impl Stamp {
    fn from(metadata: &Metadata) -> Self {
        Self {
            inode: (metadata.dev(), metadata.ino()),
            length: metadata.len(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// Only for a regular file: to open a pipe again could wait for ever.
    pub(super) fn of(path: &Path) -> Result<Self, FileError> {
        match path.metadata().map_err(|error| FileError::unreadable(path, &error))? {
            metadata if metadata.is_file() => Ok(Self::from(&metadata)),
            _ => Err(FileError::new(path, "it is not a regular file, so it cannot be watched")),
        }
    }

    /// By the time of the last change, which a writer cannot set back.
    fn time_until_quiet(self) -> Duration {
        // A file that is being emptied shows its new length before its new time.
        if self.length == 0 {
            return QUIET_TIME;
        }
        let (seconds, nanoseconds) = self.changed;
        let changed =
            Duration::new(seconds.try_into().unwrap_or(0), nanoseconds.try_into().unwrap_or(0));
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        QUIET_TIME.saturating_sub(now.saturating_sub(changed))
    }
}

/// The text of a file or of a service's answer.
pub(in crate::master) struct Snapshot {
    pub(in crate::master::config) document: Document,
    /// `None` if a change could have gone unnoticed.
    pub(in crate::master::config) stamp: Option<Stamp>,
}

impl From<Document> for Snapshot {
    fn from(document: Document) -> Self {
        Self { document, stamp: None }
    }
}

/// Waits while the file changes. One that is replaced in a single step is whole at any time, so
/// this goes by the file that it has opened.
pub(super) fn read_at_rest(path: &Path, limit: SizeLimit) -> Result<Snapshot, FileError> {
    let unreadable = |error| FileError::unreadable(path, &error);
    for _ in 0..TRIES {
        let file = File::open(path).map_err(unreadable)?;
        let before = file.metadata().map_err(unreadable)?;
        if !before.is_file() {
            return Document::read_open(path, &file, limit).map(Snapshot::from);
        }
        let stamp = Stamp::from(&before);
        std::thread::sleep(stamp.time_until_quiet());
        let document = Document::read_open(path, &file, limit);
        let after = file.metadata().map_err(unreadable)?;
        if (before.len(), before.modified().ok()) == (after.len(), after.modified().ok()) {
            return Ok(Snapshot { document: document?, stamp: Some(stamp) });
        }
    }
    Err(FileError::new(path, "the file is still being written")
        .remedy("write it under another name, and then rename it"))
}

/// The files in the directory of `pattern` that its last part stands for, by name. A link that
/// `was_file` is among them even if it now leads nowhere, so that it fails and keeps its devices.
pub(super) fn matching(
    pattern: &Path,
    was_file: impl Fn(&Path) -> bool,
) -> Result<Vec<PathBuf>, FileError> {
    let (directory, wanted) = (pattern.parent().unwrap_or(Path::new("")), pattern.file_name());
    let wanted = wanted.unwrap_or_default().to_string_lossy();
    let unreadable = |error| FileError::new(pattern, format!("cannot read the directory: {error}"));
    let mut paths = Vec::new();
    for entry in Path::new(".").join(directory).read_dir().map_err(unreadable)? {
        let name = entry.map_err(unreadable)?.file_name();
        let path = directory.join(&name);
        // An editor's lock is a link to nowhere.
        if is_match(&wanted, &name.to_string_lossy()) && (path.is_file() || was_file(&path)) {
            paths.push(path);
        }
        if paths.len() > MAX_FILES {
            return Err(FileError::new(
                pattern,
                format!("it is over the limit of {MAX_FILES} files"),
            ));
        }
    }
    paths.sort();
    Ok(paths)
}

fn is_match(pattern: &str, name: &str) -> bool {
    let mut pieces = pattern.split('*');
    let (start, end) = (pieces.next().unwrap_or_default(), pieces.next_back().unwrap_or_default());
    let middle = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    middle
        .and_then(|middle| pieces.try_fold(middle, |rest, piece| Some(rest.split_once(piece)?.1)))
        .is_some()
}
