//! systemd integration. All of it is a no-op when not running under systemd.

use std::ffi::{OsStr, OsString};
use std::io;
use std::net::UdpSocket;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::time::Duration;

use listenfd::ListenFd;
use nix::time::ClockId;
use sd_notify::NotifyState;

use crate::process::watchdog::Watchdog;

/// The sockets from socket activation. Edits the environment, so call it before any thread starts.
pub(super) fn inherited_sockets() -> io::Result<Vec<UdpSocket>> {
    let mut passed = ListenFd::from_env();
    (0..passed.len()).filter_map(|at| passed.take_udp_socket(at).transpose()).collect()
}

pub(super) fn state_directory() -> Option<PathBuf> {
    std::env::split_paths(&variable("STATE_DIRECTORY")?).next()
}

pub(super) fn watchdog() -> Option<Watchdog> {
    let limit = sd_notify::watchdog_enabled()?;
    Some(Watchdog { every: limit / 3, feed: || notify(&[NotifyState::Watchdog]) })
}

pub(super) fn ready() {
    notify(&[NotifyState::Ready]);
}

pub(super) fn stopping() {
    notify(&[NotifyState::Stopping]);
}

pub(super) fn reloading() {
    // On 32 bits, `NotifyState::monotonic_usec_now` overflows 36 minutes after a boot.
    if let Ok(now) = ClockId::CLOCK_MONOTONIC.now() {
        let micros = Duration::from(now).as_micros().cast_signed();
        notify(&[NotifyState::Reloading, NotifyState::MonotonicUsec(micros)]);
    }
}

fn notify(states: &[NotifyState<'_>]) {
    let Some(socket) = variable("NOTIFY_SOCKET") else { return };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = send(&message, &socket) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// Sends a notification by hand, as the `sd-notify` crate treats an abstract socket name as a path.
fn send(message: &str, socket: &OsStr) -> io::Result<usize> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(socket),
    };
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address?)
}

/// Reads an environment variable. An empty value counts as unset.
fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}
