//! Runs commands and file accesses under the limit.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};

use super::command;
use super::file::{FileLocks, on_thread};
use super::limit::{Cost, Lane, Limit, within};
use crate::list::Program;

/// Clones share one limit.
#[derive(Clone)]
pub(crate) struct Io {
    limit: Arc<Limit>,
    locks: Arc<FileLocks>,
}

impl Io {
    pub(crate) fn new() -> Self {
        let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
        Self { limit: Arc::new(Limit::new(descriptors as _)), locks: Arc::default() }
    }

    /// Runs `program` with `input` on its standard input, and returns its standard output.
    pub(crate) async fn run(
        &self,
        lane: &mut Lane,
        program: &Program,
        input: &[u8],
        timeout: Duration,
    ) -> io::Result<Vec<u8>> {
        self.limit
            .run(lane, Cost::Command, timeout, |_| command::run(program, input, timeout))
            .await
    }

    pub(crate) async fn access<T: Send + 'static>(
        &self,
        lane: &mut Lane,
        path: &Path,
        timeout: Duration,
        access: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let turn = within(timeout, async { Ok(self.locks.lock(path).await) }).await;
        let turn = turn.map_err(|_| io::Error::other("an earlier access is still blocked"))?;
        let path = path.to_owned();
        let job = |permit| {
            within(
                timeout,
                on_thread(move || {
                    let _held = (turn, permit);
                    access(&path)
                }),
            )
        };
        self.limit.run(lane, Cost::File, timeout, job).await
    }
}
