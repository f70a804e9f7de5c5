//! File access that may never return, as with a wedged driver.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::wire::Index;

/// Runs each access on a thread of its own, which nothing waits for at shutdown. An entry gets no
/// second thread for a file while the first is stuck, across reloads too.
#[derive(Clone, Default)]
pub(crate) struct FileThreads {
    busy: Arc<Mutex<HashSet<(Index, PathBuf)>>>,
}

impl FileThreads {
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        entry: Index,
        path: &Path,
        timeout: Duration,
        access: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let key = (entry, path.to_owned());
        if !self.busy.lock().insert(key.clone()) {
            return Err(io::Error::other("an earlier access is still blocked"));
        }
        let busy = Busy { threads: self.clone(), key };
        let (done, outcome) = oneshot::channel();
        std::thread::Builder::new().name("file".to_owned()).stack_size(128 << 10).spawn(
            move || {
                let outcome = access(&busy.key.1);
                drop(busy);
                let _ = done.send(outcome);
            },
        )?;
        match tokio::time::timeout(timeout, outcome).await {
            Ok(outcome) => outcome.map_err(io::Error::other)?,
            Err(_) => Err(timed_out(timeout)),
        }
    }
}

pub(crate) fn timed_out(timeout: Duration) -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        format!("not done after {}", humantime::format_duration(timeout)),
    )
}

struct Busy {
    threads: FileThreads,
    key: (Index, PathBuf),
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.threads.busy.lock().remove(&self.key);
    }
}
