//! One read of a file or a command.

use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::statfs::{self, FsType, fstatfs};

use super::age::{Age, FileStamp};
use super::builtin::filesystems;
use super::error::SourceError;
use super::item::{ItemKind, SourceItem};
use crate::agent::io::{Exit, Io, Pool, read_capped};
use crate::list::Resource;

/// How often a file that was caught empty is looked at again.
const REFILL_PAUSE: Duration = Duration::from_millis(25);
/// Their files are made up at each read, so their times say nothing.
const KERNEL_FILE_SYSTEMS: [FsType; 6] = [
    statfs::PROC_SUPER_MAGIC,
    statfs::SYSFS_MAGIC,
    statfs::CGROUP_SUPER_MAGIC,
    statfs::CGROUP2_SUPER_MAGIC,
    statfs::DEBUGFS_MAGIC,
    statfs::TRACEFS_MAGIC,
];

pub(super) struct Readout {
    pub(super) output: Vec<u8>,
    /// How the command ended; `None` for a file.
    pub(super) exit: Option<Exit>,
    /// When the output was true, if that is known.
    pub(super) as_of: Option<Instant>,
}

impl Readout {
    /// Of a file that is made up at each read.
    fn live(output: Vec<u8>) -> Self {
        Self { output, exit: None, as_of: Some(Instant::now()) }
    }
}

pub(super) struct PolledSource {
    io: Io,
    resource: Resource,
    kind: ItemKind,
    timeout: Duration,
    age: Age,
    /// The modification time at which the file was found to stay empty, so that it is not waited for again.
    empty_since: Option<SystemTime>,
}

impl PolledSource {
    pub(super) fn new(io: Io, resource: Resource, timeout: Duration) -> Self {
        Self { io, resource, timeout, kind: ItemKind::File, age: Age::default(), empty_since: None }
    }

    pub(super) fn of_item(io: Io, item: &SourceItem, timeout: Duration) -> Self {
        Self {
            kind: item.kind.clone(),
            ..Self::new(io, Resource::File(item.path.clone()), timeout)
        }
    }

    pub(super) async fn read(&mut self) -> Result<Readout, SourceError> {
        match (self.resource.clone(), self.kind.clone()) {
            (Resource::File(path), ItemKind::File) => self.read_file(&path).await,
            (Resource::File(point), ItemKind::Mount(ids)) => {
                let read = move |point: &Path| filesystems::read(point, &ids);
                let output = self.io.access(Pool::Sources, &point, self.timeout, read).await?;
                Ok(Readout::live(output))
            }
            (Resource::Command(program), _) => {
                let (output, exit) = self.io.read_command(&program, self.timeout).await?;
                Ok(Readout { output, exit: Some(exit), as_of: Some(Instant::now()) })
            }
        }
    }

    /// `tool > file` empties the file first, so an empty one counts only once it has stayed so.
    async fn read_file(&mut self, path: &Path) -> Result<Readout, SourceError> {
        let (deadline, mut first_seen) = (Instant::now() + self.timeout, None);
        loop {
            let (output, stamp) =
                self.io.access(Pool::Sources, path, self.timeout, read_stamped).await?;
            let Some(stamp) = stamp else { return Ok(Readout::live(output)) };
            let now = Instant::now();
            if output.is_empty() && self.empty_since != Some(stamp.modified) {
                let is_untouched = *first_seen.get_or_insert(stamp.modified) == stamp.modified;
                let is_old =
                    stamp.read.duration_since(stamp.modified).is_ok_and(|age| age >= self.timeout);
                match (is_old, now >= deadline) {
                    (false, false) => {
                        tokio::time::sleep(REFILL_PAUSE).await;
                        continue;
                    }
                    (false, true) if !is_untouched => {
                        let failure =
                            SourceError::new("the file is emptied again as soon as it is written");
                        return Err(failure.remedy("write another file, and rename it to this one"));
                    }
                    _ => self.empty_since = Some(stamp.modified),
                }
            }
            return Ok(Readout { output, exit: None, as_of: self.age.as_of(stamp, now) });
        }
    }
}

/// The content and, unless the kernel makes it up at each read, its stamp.
fn read_stamped(path: &Path) -> io::Result<(Vec<u8>, Option<FileStamp>)> {
    let file = File::options().read(true).custom_flags(libc::O_NOCTTY).open(path)?;
    let metadata = file.metadata()?;
    let content = read_capped(&file)?;
    let is_live = !metadata.is_file()
        || (metadata.len() == 0 && !content.is_empty())
        || KERNEL_FILE_SYSTEMS.contains(&fstatfs(&file)?.filesystem_type());
    if is_live {
        return Ok((content, None));
    }
    // A writer may have emptied the file since its time was first looked at.
    let modified = if content.is_empty() { file.metadata()? } else { metadata }.modified()?;
    let mut hasher = DefaultHasher::new();
    hasher.write(&content);
    Ok((
        content,
        Some(FileStamp { modified, content_hash: hasher.finish(), read: SystemTime::now() }),
    ))
}
