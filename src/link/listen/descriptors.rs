//! Shares out the file descriptors, so that no number of devices can lock Prometheus out.

use std::io;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// For HTTP, the poller, the resolver and a reload.
const KEPT_BACK: usize = 384;
const MOST_STRANGERS: usize = 1024;
const LISTENERS: usize = 2;

#[derive(Clone)]
pub(crate) struct Descriptors {
    for_strangers: usize,
    for_devices: Arc<Semaphore>,
}

impl Descriptors {
    /// Raises the process's limit as far as it may go.
    pub(crate) fn claim() -> io::Result<Self> {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
        let limit = usize::try_from(limit).unwrap_or(usize::MAX).min(Semaphore::MAX_PERMITS);
        let for_strangers = (limit / 8).clamp(1, MOST_STRANGERS);
        let for_devices =
            limit.saturating_sub(KEPT_BACK + LISTENERS * for_strangers).max(limit / 8);
        Ok(Self { for_strangers, for_devices: Arc::new(Semaphore::new(for_devices)) })
    }

    /// How many connections to one listener may wait to log in.
    pub(super) fn for_strangers(&self) -> usize {
        self.for_strangers
    }

    pub(super) fn take(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.for_devices).try_acquire_owned().ok()
    }
}
