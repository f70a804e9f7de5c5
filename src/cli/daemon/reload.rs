//! Reloads, at SIGHUP, at `marathontp reload`, or when another task asks.

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};

use tokio::signal::unix::{Signal, SignalKind, signal};
#[cfg(feature = "master")]
use tokio::sync::mpsc;
use tokio::sync::oneshot;

use super::reload_socket::{Caller, ReloadSocket};
use super::systemd;
use crate::cli::failure::{Failure, Outcome};
use crate::input::FileError;
use crate::process::metrics;

#[derive(clap::Args)]
pub(in crate::cli) struct ReloadFlags {
    /// Make a Unix socket here for `marathontp reload`
    #[arg(long, value_name = "FILE", env = "MARATHONTP_RELOAD_SOCKET")]
    reload_socket: Option<PathBuf>,
}

pub(in crate::cli) struct ReloadRequests {
    hangups: Signal,
    socket: Option<ReloadSocket>,
    #[cfg(feature = "master")]
    tasks: Option<mpsc::Receiver<Reply>>,
}

/// Where a task is told why its reload was refused, if it was.
type Reply = oneshot::Sender<Result<(), String>>;

enum Requester {
    Signal,
    Socket(Caller),
    #[cfg(feature = "master")]
    Task(Reply),
}

/// The names of a daemon's metrics for reloads.
pub(in crate::cli) struct ReloadMetrics {
    pub(in crate::cli) reloads: &'static str,
    pub(in crate::cli) last_successful: &'static str,
}

impl ReloadFlags {
    /// From here on, SIGHUP no longer ends the process.
    pub(in crate::cli) fn listen(&self) -> Outcome<ReloadRequests> {
        Ok(ReloadRequests {
            hangups: signal(SignalKind::hangup())?,
            socket: self.reload_socket.as_deref().map(ReloadSocket::bind).transpose()?,
            #[cfg(feature = "master")]
            tasks: None,
        })
    }
}

impl ReloadRequests {
    /// Lets other tasks ask.
    #[cfg(feature = "master")]
    pub(in crate::cli) fn open_to_tasks(&mut self) -> mpsc::Sender<Reply> {
        let (sender, receiver) = mpsc::channel(1);
        self.tasks = Some(receiver);
        sender
    }

    /// Calls `reload` at each request. It must change nothing if it fails.
    pub(in crate::cli) fn serve(
        mut self,
        names: ReloadMetrics,
        mut reload: impl AsyncFnMut() -> Outcome<String>,
    ) -> impl Future<Output = Infallible> {
        let reloads = metrics::counter(names.reloads, "Reloads tried");
        let last_successful = metrics::gauge(
            names.last_successful,
            "0 if the last reload was refused, and the old files are still in effect",
        );
        last_successful.set(1);
        async move {
            loop {
                let requester = self.next().await;
                systemd::reloading();
                let outcome = reload().await.map_err(Failure::into_cause);
                reloads.increment(1);
                last_successful.set(u8::from(outcome.is_ok()));
                match &outcome {
                    Ok(summary) => tracing::info!("reloaded: {summary}"),
                    Err(cause) => {
                        tracing::error!("not reloaded, so the old configuration stays: {cause}");
                    }
                }
                systemd::ready();
                match requester {
                    Requester::Signal => {}
                    Requester::Socket(caller) => caller.answer(outcome.err().as_deref()).await,
                    #[cfg(feature = "master")]
                    Requester::Task(reply) => drop(reply.send(outcome.map(drop))),
                }
            }
        }
    }

    async fn next(&mut self) -> Requester {
        #[cfg(feature = "master")]
        let asked = async { self.tasks.as_mut()?.recv().await.map(Requester::Task) };
        #[cfg(not(feature = "master"))]
        let asked = async { None };
        let called = async { Some(self.socket.as_ref()?.accept().await) };
        tokio::select! {
            _ = self.hangups.recv() => Requester::Signal,
            Some(caller) = called => Requester::Socket(caller),
            Some(task) = asked => task,
        }
    }
}

/// Reads files on another thread, so that serving goes on meanwhile.
async fn load<T: Send + 'static>(
    path: &Path,
    read: impl FnOnce(&Path) -> Result<T, FileError> + Send + 'static,
) -> Outcome<T> {
    let path = path.to_owned();
    Ok(tokio::task::spawn_blocking(move || read(&path)).await.map_err(io::Error::from)??)
}

/// As [`load`], but a save that failed halfway must not wipe out what is running.
pub(in crate::cli) async fn load_again<T: Send + 'static>(
    path: &Path,
    read: impl FnOnce(&Path) -> Result<T, FileError> + Send + 'static,
) -> Outcome<T> {
    let read_unless_empty = |path: &Path| match path.metadata() {
        Ok(file) if file.is_file() && file.len() == 0 => {
            Err(FileError::new(path, "the file is empty")
                .remedy("to serve nothing, restart the agent"))
        }
        _ => read(path),
    };
    load(path, read_unless_empty).await
}
