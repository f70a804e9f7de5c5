//! Runs commands and file accesses under the limit.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit};
use tokio::sync::OwnedMutexGuard;

use super::command::{self, Exit};
use super::limit::{Cost, Lane, Limit, within};
use super::procfs::OpenFiles;
use super::workers::Workers;
use super::{sandbox, wildcard};
use crate::list::{Program, Resource};
use crate::process::queues::Queues;

/// Clones share one limit.
#[derive(Clone)]
pub(crate) struct Io {
    limit: Arc<Limit>,
    /// One access at a time to each. So a source never sees its sink's file half written, a script
    /// that takes a lock never meets itself, and a file that is stuck takes one thread, across
    /// reloads too.
    queues: Arc<Queues<Resource>>,
    workers: Arc<Workers>,
    pub(crate) open_files: Arc<OpenFiles>,
}

impl Io {
    pub(crate) fn new() -> Self {
        let descriptors = getrlimit(RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft as _);
        Self {
            limit: Arc::new(Limit::new(descriptors)),
            queues: Arc::default(),
            workers: Arc::default(),
            open_files: Arc::new(OpenFiles::new(descriptors)),
        }
    }

    /// Returns the standard output of a source's command.
    pub(crate) async fn read_command(
        &self,
        lane: &mut Lane,
        program: &Program,
        timeout: Duration,
    ) -> io::Result<(Vec<u8>, Exit)> {
        // Several slow runs in a row must not cost the last its value, so it runs in any case.
        let _turn = self.turn(Resource::Command(program.clone()), timeout).await.ok();
        self.limit.run(lane, Cost::Command, timeout, |_| command::run(program, b"", timeout)).await
    }

    /// Runs a sink's command, with `input` on its standard input.
    pub(crate) async fn write_command(
        &self,
        program: &Program,
        input: &[u8],
        timeout: Duration,
    ) -> io::Result<()> {
        let run = |_| command::run(program, input, timeout);
        let (_, exit) = self.limit.run(&mut Lane::Sink, Cost::Command, timeout, run).await?;
        if exit.code() == Some(0) { Ok(()) } else { Err(exit.to_error()) }
    }

    /// Calls `access`, on a thread, with the file that `path` stands for.
    pub(crate) async fn access<T: Send + 'static>(
        &self,
        lane: &mut Lane,
        path: &Path,
        timeout: Duration,
        access: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let written = path.to_owned();
        self.run_blocking(lane, path, timeout, move || {
            let accessed = wildcard::resolve(written.clone()).and_then(|found| access(&found));
            accessed.map_err(|error| sandbox::explain_file(&written, error))
        })
        .await
    }

    /// Calls `access` on a thread, once no other access to `path` is under way.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        &self,
        lane: &mut Lane,
        path: &Path,
        timeout: Duration,
        access: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let turn = self.turn(Resource::File(path.to_owned()), timeout).await?;
        let job = |permit| {
            within(
                timeout,
                self.workers.run(move || {
                    let _held = (turn, permit);
                    access()
                }),
            )
        };
        self.limit.run(lane, Cost::File, timeout, job).await
    }

    async fn turn(&self, resource: Resource, timeout: Duration) -> io::Result<OwnedMutexGuard<()>> {
        let turn = tokio::time::timeout(timeout, self.queues.turn(resource)).await;
        turn.map_err(|_| io::Error::other("an earlier access is still blocked"))
    }
}
