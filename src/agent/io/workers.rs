//! Threads for file access that may never return, as with a wedged driver.

use std::io;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

/// Starting a thread costs more than most reads, and keeping one costs a few pages.
const MAX_IDLE: usize = 8;
const STACK_SIZE: usize = 128 << 10;

type Job = Box<dyn FnOnce() + Send>;

/// A thread, which ends once this is dropped and its job is done. Nothing waits for that.
struct Worker(mpsc::Sender<Job>);

#[derive(Default)]
pub(super) struct Workers {
    idle: Mutex<Vec<Worker>>,
}

impl Worker {
    fn start() -> io::Result<Self> {
        let (sender, mut jobs) = mpsc::channel::<Job>(1);
        let thread = std::thread::Builder::new().name("file".to_owned()).stack_size(STACK_SIZE);
        thread.spawn(move || std::iter::from_fn(|| jobs.blocking_recv()).for_each(|job| job()))?;
        Ok(Self(sender))
    }
}

impl Workers {
    /// Runs `access` on a thread that has no other job. If the future is dropped, so is the thread.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        access: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let idle = self.idle.lock().pop();
        let worker = idle.map_or_else(Worker::start, Ok)?;
        let (done, outcome) = oneshot::channel();
        // A job that is not taken is dropped, and `outcome` says so.
        let _ = worker.0.try_send(Box::new(move || drop(done.send(access()))));
        let outcome = outcome.await.map_err(io::Error::other)?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push(worker);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_thread_is_used_again_unless_its_job_was_given_up() {
        let workers = Workers::default();
        let thread = async || workers.run(|| Ok(std::thread::current().id())).await.unwrap();
        let first = thread().await;
        assert_eq!(thread().await, first);

        let (_release, released) = std::sync::mpsc::channel::<()>();
        let stuck = workers.run(move || released.recv().map_err(io::Error::other));
        assert!(tokio::time::timeout(Duration::ZERO, stuck).await.is_err());
        assert_ne!(thread().await, first);
    }
}
