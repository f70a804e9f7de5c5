//! Binds a port that another shard on this host may have taken.

use std::io;
use std::net::SocketAddr;

use crate::master::Shard;
use crate::net::Listener;

/// `flag` gives this shard another address.
pub(super) fn bind_for_shard(
    address: SocketAddr,
    shard: Shard,
    flag: &str,
) -> io::Result<Listener> {
    Listener::bind(address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse if shard != Shard::WHOLE => io::Error::new(
            error.kind(),
            format!("{error}; give each shard on this host a port of its own with {flag}"),
        ),
        _ => error,
    })
}
