//! The limits on commands and file accesses: how many run at once, for how long, and how much they give.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// The most that is read from a file or from one of a command's outputs.
pub(super) const MAX_OUTPUT: u64 = 256 << 10;
/// More descriptors than this would only buy more hung processes.
const MOST_DESCRIPTORS: u64 = 4096;
/// A command holds two pipes and its process. A file needs fewer, but takes a thread.
const DESCRIPTORS_PER_JOB: u64 = 3;
/// A source's last value is still served while it waits, so it cannot wait for long.
const LONGEST_SOURCE_WAIT: Duration = Duration::from_secs(5);

/// Where a job takes its place. Sinks have their own, so that hung sources hold up no write.
#[derive(Clone, Copy)]
pub(crate) enum Pool {
    Sources,
    Sinks,
    /// For opening and checking a stream, whose descriptors are set aside, and which must not end
    /// because other sources hang.
    None,
}

pub(super) struct Pools {
    sources: Arc<Semaphore>,
    sinks: Arc<Semaphore>,
}

impl Pools {
    /// Three sixteenths of `descriptors` stay free, for sockets, streams and the state file.
    pub(super) fn new(descriptors: u64) -> Self {
        let pool = |sixteenths: u64| {
            let jobs = descriptors.min(MOST_DESCRIPTORS) / 16 * sixteenths / DESCRIPTORS_PER_JOB;
            Arc::new(Semaphore::new(jobs.max(1) as usize))
        };
        Self { sources: pool(10), sinks: pool(3) }
    }

    /// Waits for a place in `pool`, which is free again once it is dropped.
    pub(super) async fn admit(
        &self,
        pool: Pool,
        job_timeout: Duration,
    ) -> io::Result<Option<OwnedSemaphorePermit>> {
        let (places, longest_wait) = match pool {
            Pool::Sources => (&self.sources, LONGEST_SOURCE_WAIT),
            Pool::Sinks => (&self.sinks, job_timeout),
            Pool::None => return Ok(None),
        };
        match timeout(longest_wait, Arc::clone(places).acquire_owned()).await {
            Ok(Ok(place)) => Ok(Some(place)),
            _ => Err(io::Error::other(
                "too many commands and files are busy; raise the limit on open files",
            )),
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    job: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    timeout(limit, job).await.unwrap_or_else(|_| {
        let limit = humantime::format_duration(limit);
        Err(io::Error::new(io::ErrorKind::TimedOut, format!("not done after {limit}")))
    })
}

pub(crate) fn read_capped(file: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::with_capacity(4096);
    file.take(MAX_OUTPUT + 1).read_to_end(&mut content)?;
    within_cap(content)
}

pub(super) fn within_cap(output: Vec<u8>) -> io::Result<Vec<u8>> {
    if output.len() as u64 > MAX_OUTPUT {
        let cause = format!("it gave more than {} KiB", MAX_OUTPUT >> 10);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    Ok(output)
}
