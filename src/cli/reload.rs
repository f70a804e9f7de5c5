//! `marathontp reload`

use std::path::PathBuf;

use super::daemon;
use super::failure::Outcome;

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
        daemon::request_reload(&self.socket)
    }
}
