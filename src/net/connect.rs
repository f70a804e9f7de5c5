//! Sets up a TCP connection, with or without TLS.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Address, SharedSocket, Stream, TlsClient, TlsServer};

/// For each of a name's addresses, TLS included.
const DIAL_TIME: Duration = Duration::from_secs(20);
/// How long sent bytes may go unacknowledged. A one-way link has no other sign of a dead peer.
const DELIVERY_TIME: Duration = Duration::from_secs(120);

/// Connects to the first of the peer's addresses that answers, and says which that was.
pub(crate) async fn dial(peer: &Address, tls: Option<&TlsClient>) -> io::Result<(Stream, IpAddr)> {
    let mut first_error = None;
    for address in peer.resolve().await? {
        let dialled = timeout(DIAL_TIME, dial_one(address, tls)).await;
        match dialled.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(stream) => return Ok((stream, address.ip())),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or_else(|| io::ErrorKind::NotFound.into()))
}

async fn dial_one(address: SocketAddr, tls: Option<&TlsClient>) -> io::Result<Stream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    // Emulators lack this option, and a link can do without.
    let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(DELIVERY_TIME));
    match tls {
        Some(tls) => tls.connect(stream).await,
        None => Ok(Box::pin(stream)),
    }
}

/// The other side of [`dial`].
pub(crate) async fn accept(stream: SharedSocket, tls: Option<TlsServer>) -> io::Result<Stream> {
    match tls {
        Some(tls) => tls.accept(stream).await,
        None => Ok(Box::pin(stream)),
    }
}
