//! Shares the process's file descriptors out, so that what hangs leaves room for what works.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

/// More descriptors than this would only buy more hung processes.
const MOST_DESCRIPTORS: u64 = 4096;
/// How long a read may take, on top of twice its last time, before it counts as slow.
const PATIENCE: Duration = Duration::from_millis(250);
/// A source's last value is still served while it waits, so it cannot wait for long.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Whose share a job runs in. A source changes lanes by how its last read went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Lane {
    #[default]
    FirstRead,
    /// Its last read ended, after this long.
    Working(Duration),
    /// Its last read did not end in time.
    Slow,
    Sink,
}

/// The descriptors that a job holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cost {
    File = 1,
    /// Two pipes and the process.
    Command = 3,
}

pub(super) struct Limit {
    first_reads: Arc<Semaphore>,
    working: Arc<Semaphore>,
    slow: Arc<Semaphore>,
    command_sinks: Arc<Semaphore>,
    file_sinks: Arc<Semaphore>,
}

/// A job's descriptors. They are free again once the last clone is dropped.
#[derive(Clone)]
pub(super) struct Permit(Arc<Mutex<OwnedSemaphorePermit>>);

impl Limit {
    /// Three sixteenths of `descriptors` stay free, for sockets, streams and the state file.
    pub(super) fn new(descriptors: u64) -> Self {
        let sixteenth = usize::try_from(descriptors.min(MOST_DESCRIPTORS) / 16).unwrap_or(0);
        let share = |parts: usize| {
            Arc::new(Semaphore::new((parts * sixteenth).max(Cost::Command as usize)))
        };
        Self {
            first_reads: share(2),
            working: share(3),
            slow: share(5),
            command_sinks: share(2),
            file_sinks: share(1),
        }
    }

    /// Runs `job` once there is room for it. The job ends itself after `limit`.
    pub(super) async fn run<T, Job: Future<Output = io::Result<T>>>(
        &self,
        lane: &mut Lane,
        cost: Cost,
        limit: Duration,
        job: impl FnOnce(Permit) -> Job,
    ) -> io::Result<T> {
        let permit = self.admit(*lane, cost, limit).await?;
        let began = Instant::now();
        let job = job(permit.clone());
        let patience = match *lane {
            Lane::Slow => Duration::MAX,
            Lane::FirstRead | Lane::Sink => PATIENCE,
            Lane::Working(last) => PATIENCE + 2 * last,
        };
        let mut job = std::pin::pin!(job);
        let outcome = match timeout(patience, &mut job).await {
            Ok(outcome) => outcome,
            // A sink is never ended early: that would leave its write in doubt.
            Err(_) if self.move_to_slow(&permit, cost) || *lane == Lane::Sink => job.await,
            Err(_) => Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "it is slow, and too many other sources are",
            )),
        };
        *lane = Lane::Working(began.elapsed());
        if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
            // A thread that is stuck keeps its permit.
            self.move_to_slow(&permit, cost);
            *lane = Lane::Slow;
        }
        outcome
    }

    async fn admit(&self, lane: Lane, cost: Cost, limit: Duration) -> io::Result<Permit> {
        let (share, longest_wait) = match lane {
            Lane::FirstRead => (&self.first_reads, Duration::MAX),
            Lane::Working(_) => (&self.working, LONGEST_WAIT),
            Lane::Slow => (&self.slow, Duration::MAX),
            Lane::Sink if cost == Cost::File => (&self.file_sinks, limit),
            Lane::Sink => (&self.command_sinks, limit),
        };
        match timeout(longest_wait, Arc::clone(share).acquire_many_owned(cost as u32)).await {
            Ok(Ok(permit)) => Ok(Permit(Arc::new(Mutex::new(permit)))),
            _ => Err(io::Error::other(
                "too many commands and files are busy; raise the limit on open files",
            )),
        }
    }

    /// `false` if there is no room there.
    fn move_to_slow(&self, permit: &Permit, cost: Cost) -> bool {
        let mut held = permit.0.lock();
        Arc::ptr_eq(held.semaphore(), &self.slow)
            || Arc::clone(&self.slow)
                .try_acquire_many_owned(cost as u32)
                .map(|slow| *held = slow)
                .is_ok()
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
