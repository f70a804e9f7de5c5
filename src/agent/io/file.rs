//! File access that may never return, as with a wedged driver.

use std::io::{self, Read};

use tokio::sync::oneshot;

/// The most that is read from a file or from one of a command's outputs.
pub(super) const MAX_OUTPUT: u64 = 256 << 10;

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
        let cause = format!("it gave more than {} KiB", MAX_OUTPUT >> 10);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    Ok(output)
}
