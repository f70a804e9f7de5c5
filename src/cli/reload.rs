//! Reloads: at SIGHUP, when another task asks, or at `marathontp reload`, which learns the outcome
//! through a Unix socket.

use std::convert::Infallible;
use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::outcome::{Failure, Outcome};
use super::systemd;
use crate::process::metrics;

// On the socket, connecting is the request. The answer is `DONE`, or `REFUSED` and the cause.
const DONE: &str = "reloaded\n";
const REFUSED: &str = "refused\n";
const MAX_ANSWER: u64 = 64 << 10;
/// The timeout for writing the answer to a caller, and the pause after a failed `accept`.
const PATIENCE: Duration = Duration::from_secs(1);

/// Have an agent or a master read its files again
///
/// Unlike SIGHUP, it waits for the outcome, and fails with the cause if a file is refused.
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Its --reload-socket
    #[arg(env = "MARATHONTP_RELOAD_SOCKET")]
    socket: PathBuf,
}

impl Arguments {
    pub(super) fn run(self) -> Outcome {
        let (path, mut answer) = (self.socket.display(), Vec::new());
        let read = net::UnixStream::connect(&self.socket)
            .and_then(|stream| stream.take(MAX_ANSWER).read_to_end(&mut answer));
        read.map_err(|error| {
            Failure::Failed(format!("no agent or master answers at {path}: {error}"))
        })?;
        let answer = String::from_utf8_lossy(&answer);
        match answer.strip_prefix(REFUSED) {
            Some(cause) => Err(Failure::Usage(format!("not reloaded: {cause}"))),
            None if answer == DONE => Ok(()),
            None => Err(Failure::Failed(format!("{path} closed without an answer"))),
        }
    }
}

#[derive(clap::Args)]
pub(super) struct ReloadFlags {
    /// Make a Unix socket here for `marathontp reload`
    #[arg(long, value_name = "FILE", env = "MARATHONTP_RELOAD_SOCKET")]
    reload_socket: Option<PathBuf>,
}

pub(super) struct ReloadRequests {
    hangups: Signal,
    socket: Option<ReloadSocket>,
    tasks: Option<mpsc::Receiver<VerdictSender>>,
}

/// How a task that asked for a reload, such as an HTTP route, learns the outcome.
type VerdictSender = oneshot::Sender<Result<(), String>>;

enum ReloadTrigger {
    Signal,
    Socket(UnixStream),
    Task(VerdictSender),
}

/// The names of a daemon's metrics for reloads.
pub(super) struct ReloadMetrics {
    pub(super) reloads: &'static str,
    pub(super) last_successful: &'static str,
}

impl ReloadFlags {
    /// Starts to listen for reload requests. From here on, SIGHUP no longer ends the process.
    pub(super) fn listen(&self) -> Outcome<ReloadRequests> {
        Ok(ReloadRequests {
            hangups: signal(SignalKind::hangup())?,
            socket: self.reload_socket.as_deref().map(ReloadSocket::bind).transpose()?,
            tasks: None,
        })
    }
}

impl ReloadRequests {
    /// Lets other tasks ask for reloads, through the sender that this returns.
    pub(super) fn open_to_tasks(&mut self) -> mpsc::Sender<VerdictSender> {
        let (sender, receiver) = mpsc::channel(1);
        self.tasks = Some(receiver);
        sender
    }

    /// Calls `reload` for each request. A `reload` that fails must leave everything unchanged.
    pub(super) fn serve(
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
                let trigger = self.next().await;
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
                match trigger {
                    ReloadTrigger::Signal => {}
                    ReloadTrigger::Socket(mut caller) => {
                        let refusal = outcome.err().map(|cause| format!("{REFUSED}{cause}"));
                        let answer = refusal.as_deref().unwrap_or(DONE);
                        let _ = timeout(PATIENCE, caller.write_all(answer.as_bytes())).await;
                    }
                    ReloadTrigger::Task(reply) => drop(reply.send(outcome.map(drop))),
                }
            }
        }
    }

    async fn next(&mut self) -> ReloadTrigger {
        let asked = async { self.tasks.as_mut()?.recv().await.map(ReloadTrigger::Task) };
        let called = async { Some(self.socket.as_ref()?.accept().await) };
        tokio::select! {
            _ = self.hangups.recv() => ReloadTrigger::Signal,
            Some(caller) = called => ReloadTrigger::Socket(caller),
            Some(task) = asked => task,
        }
    }
}

struct ReloadSocket(UnixListener);

impl ReloadSocket {
    fn bind(path: &Path) -> Outcome<Self> {
        let bind = || {
            if is_abandoned(path) {
                fs::remove_file(path)?;
            }
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| Self(listener))
        };
        bind().map_err(|error| {
            Failure::Failed(format!("cannot listen on {}: {error}", path.display()))
        })
    }

    async fn accept(&self) -> UnixStream {
        loop {
            match self.0.accept().await {
                Ok((stream, _)) => return stream,
                Err(_) => tokio::time::sleep(PATIENCE).await,
            }
        }
    }
}

/// Whether `path` is a stale socket that nothing listens on. Probes with a datagram socket, since a
/// stream connection would trigger a reload. A live listener also rejects the probe, but with an
/// error other than "connection refused".
fn is_abandoned(path: &Path) -> bool {
    let connected = net::UnixDatagram::unbound().and_then(|probe| probe.connect(path));
    path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
        && connected.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}
