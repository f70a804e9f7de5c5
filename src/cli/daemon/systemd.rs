//! Talking to systemd. Without it, none of this does anything.

use std::io;
use std::net::UdpSocket;
use std::path::PathBuf;

use listenfd::ListenFd;
use sd_notify::NotifyState;

use crate::process::watchdog::Watchdog;

/// The sockets of a socket unit. This edits the environment, so it goes before any thread starts.
pub(in crate::cli) fn inherited_sockets() -> io::Result<Vec<UdpSocket>> {
    let mut passed = ListenFd::from_env();
    (0..passed.len()).filter_map(|at| passed.take_udp_socket(at).transpose()).collect()
}

pub(in crate::cli) fn state_directory() -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).next()
}

pub(in crate::cli) fn watchdog() -> Option<Watchdog> {
    let limit = sd_notify::watchdog_enabled()?;
    Some(Watchdog { every: limit / 3, feed: || notify(&[NotifyState::Watchdog]) })
}

pub(in crate::cli) fn ready() {
    notify(&[NotifyState::Ready]);
}

pub(in crate::cli) fn stopping() {
    notify(&[NotifyState::Stopping]);
}

pub(super) fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}
