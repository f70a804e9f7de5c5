//! File access that may never return, as with a wedged driver.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, oneshot};

/// The most that is read from a file or from one of a command's outputs.
pub(super) const MAX_OUTPUT: u64 = 256 << 10;

/// Lets one access at a time at each file. So a source never sees its sink's file half written,
/// and a file that is stuck takes one thread, across reloads too.
#[derive(Default)]
pub(super) struct FileLocks(Mutex<HashMap<PathBuf, Weak<tokio::sync::Mutex<()>>>>);

impl FileLocks {
    pub(super) fn lock(&self, path: &Path) -> impl Future<Output = OwnedMutexGuard<()>> + use<> {
        let mut locks = self.0.lock();
        let lock = locks.get(path).and_then(Weak::upgrade).unwrap_or_else(|| {
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = Arc::default();
            locks.insert(path.to_owned(), Arc::downgrade(&lock));
            lock
        });
        lock.lock_owned()
    }
}

/// Runs `access` on a thread of its own, which nothing waits for at shutdown.
pub(super) async fn on_thread<T: Send + 'static>(
    access: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (done, outcome) = oneshot::channel();
    let thread = std::thread::Builder::new().name("file".to_owned()).stack_size(128 << 10);
    thread.spawn(move || done.send(access()).is_ok())?;
    outcome.await.map_err(io::Error::other)?
}

pub(crate) fn read_capped(file: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::with_capacity(4096);
    file.take(MAX_OUTPUT + 1).read_to_end(&mut content)?;
    within_cap(content)
}

pub(super) fn within_cap(output: Vec<u8>) -> io::Result<Vec<u8>> {
    if output.len() as u64 > MAX_OUTPUT {
        return Err(io::Error::other(format!("it gave more than {} KiB", MAX_OUTPUT >> 10)));
    }
    Ok(output)
}
