//! A reload whose caller learns the outcome, which a signal cannot tell.
//!
//! Connecting is the request. The answer is [`DONE`], or [`REFUSED`] and the cause.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net;
use std::path::Path;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};

use crate::cli::failure::{Failure, Outcome};

const DONE: &str = "reloaded\n";
const REFUSED: &str = "refused\n";
const MAX_ANSWER: u64 = 64 << 10;
/// How long a caller may take to read, and the pause after a failed `accept`.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct ReloadSocket(UnixListener);

pub(super) struct Caller(UnixStream);

impl ReloadSocket {
    pub(super) fn bind(path: &Path) -> Outcome<Self> {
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

    pub(super) async fn accept(&self) -> Caller {
        loop {
            match self.0.accept().await {
                Ok((stream, _)) => return Caller(stream),
                Err(_) => tokio::time::sleep(PATIENCE).await,
            }
        }
    }
}

/// Whether `path` is a socket that nobody has open. A datagram socket can ask without the question
/// counting as a request: a live listener turns it away for its type, not as "refused".
fn is_abandoned(path: &Path) -> bool {
    let connected = net::UnixDatagram::unbound().and_then(|probe| probe.connect(path));
    path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
        && connected.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

impl Caller {
    pub(super) async fn answer(mut self, refusal: Option<&str>) {
        let answer = refusal.map_or(DONE.to_owned(), |cause| format!("{REFUSED}{cause}"));
        let _ = tokio::time::timeout(PATIENCE, self.0.write_all(answer.as_bytes())).await;
    }
}

/// Has the daemon at `path` reload, and waits until it has.
pub(in crate::cli) fn request_reload(path: &Path) -> Outcome {
    let mut answer = Vec::new();
    net::UnixStream::connect(path)
        .and_then(|stream| stream.take(MAX_ANSWER).read_to_end(&mut answer))
        .map_err(|error| {
            Failure::Failed(format!("no agent or master answers at {}: {error}", path.display()))
        })?;
    let answer = String::from_utf8_lossy(&answer);
    match answer.strip_prefix(REFUSED) {
        Some(cause) => Err(Failure::Usage(format!("not reloaded: {cause}"))),
        None if answer == DONE => Ok(()),
        None => Err(Failure::Failed(format!("{} closed without an answer", path.display()))),
    }
}
