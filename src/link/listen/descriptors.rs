//! Shares out the file descriptors, so that no number of devices can lock Prometheus out.

use std::io;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// For HTTP, the poller, the resolver and a reload.
const RESERVED: usize = 384;
const MAX_PENDING_LOGINS: usize = 1024;
const LISTENERS: usize = 2;

#[derive(Clone)]
pub(crate) struct Descriptors {
    for_logins: usize,
    for_devices: Arc<Semaphore>,
}

impl Descriptors {
    /// Raises the process's limit as far as it may go.
    pub(crate) fn claim() -> io::Result<Self> {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
        let limit = usize::try_from(limit).unwrap_or(usize::MAX).min(Semaphore::MAX_PERMITS);
        let for_logins = (limit / 8).clamp(1, MAX_PENDING_LOGINS);
        let for_devices = limit.saturating_sub(RESERVED + LISTENERS * for_logins).max(limit / 8);
        Ok(Self { for_logins, for_devices: Arc::new(Semaphore::new(for_devices)) })
    }

    /// How many connections to one listener may wait to log in.
    pub(super) fn for_logins(&self) -> usize {
        self.for_logins
    }

    pub(super) fn take(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.for_devices).try_acquire_owned().ok()
    }
}
