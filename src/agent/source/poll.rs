//! One read of a file or a command.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use super::age::Age;
use super::builtin::filesystems;
use super::error::SourceError;
use super::file;
use super::item::{Item, ItemKind};
use crate::agent::io::{Exit, Io, Pool};
use crate::list::Resource;

/// How often a file that was caught empty is looked at again.
const REFILL_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Reading {
    pub(super) output: Vec<u8>,
    /// A command's.
    pub(super) exit: Option<Exit>,
    /// When the output was true, if that is known.
    pub(super) as_of: Option<Instant>,
}

impl Reading {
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
    /// The time of a file that was last found to stay empty.
    empty_since: Option<SystemTime>,
}

impl PolledSource {
    pub(super) fn new(io: Io, resource: Resource, timeout: Duration) -> Self {
        Self { io, resource, timeout, kind: ItemKind::File, age: Age::default(), empty_since: None }
    }

    pub(super) fn of_item(io: Io, item: &Item, timeout: Duration) -> Self {
        Self {
            kind: item.kind.clone(),
            ..Self::new(io, Resource::File(item.path.clone()), timeout)
        }
    }

    pub(super) async fn read(&mut self) -> Result<Reading, SourceError> {
        match (self.resource.clone(), self.kind.clone()) {
            (Resource::File(path), ItemKind::File) => self.read_file(&path).await,
            (Resource::File(point), ItemKind::Mount(ids)) => {
                let read = move |point: &Path| filesystems::read(point, &ids);
                let output = self.io.access(Pool::Sources, &point, self.timeout, read).await?;
                Ok(Reading::live(output))
            }
            (Resource::Command(program), _) => {
                let (output, exit) = self.io.read_command(&program, self.timeout).await?;
                Ok(Reading { output, exit: Some(exit), as_of: Some(Instant::now()) })
            }
        }
    }

    /// `tool > file` empties the file first, so an empty one counts only once it has stayed so.
    async fn read_file(&mut self, path: &Path) -> Result<Reading, SourceError> {
        let (deadline, mut first_seen) = (Instant::now() + self.timeout, None);
        loop {
            let (output, stamp) =
                self.io.access(Pool::Sources, path, self.timeout, file::read).await?;
            let Some(stamp) = stamp else { return Ok(Reading::live(output)) };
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
            return Ok(Reading { output, exit: None, as_of: self.age.as_of(stamp, now) });
        }
    }
}
