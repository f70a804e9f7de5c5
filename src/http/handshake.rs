//! The server's side of a TLS handshake, with a time limit, and telling both ends why one failed.

use std::io;
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::net::{SharedSocket, Stream, TlsServer};
use crate::process::throttle::LogThrottle;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const LINGER_TIME: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 256 << 10;
/// The type of the record that TLS starts with.
const HANDSHAKE_RECORD: u8 = 22;
const USE_HTTPS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\
    content-type: text/plain\r\n\r\nthis port speaks TLS: use https://\n";

static LOG: LazyLock<Mutex<LogThrottle>> = LazyLock::new(Mutex::default);

pub(super) async fn accept(tls: &TlsServer, socket: &SharedSocket, peer: IpAddr) -> Option<Stream> {
    let error = match timeout(HANDSHAKE_TIME, shake_hands(tls, socket.clone())).await.ok()? {
        Ok(stream) => return Some(stream),
        Err(error) => error,
    };
    // Other errors are those of a client that left, as a port check does.
    if error.kind() == io::ErrorKind::InvalidData {
        if let Some(skipped) = LOG.lock().admit(Instant::now()) {
            tracing::warn!("no TLS with {peer}: {error}{skipped}");
        }
        let _ = timeout(LINGER_TIME, linger(socket.clone())).await;
    }
    None
}

async fn shake_hands(tls: &TlsServer, mut socket: SharedSocket) -> io::Result<Stream> {
    let mut first = [HANDSHAKE_RECORD];
    socket.tcp().peek(&mut first).await?;
    if first != [HANDSHAKE_RECORD] {
        socket.write_all(USE_HTTPS).await?;
        return Err(io::Error::new(io::ErrorKind::InvalidData, "it called in clear"));
    }
    tls.accept(socket).await
}

/// To close with a request unread would reset the connection before the client has read the cause.
async fn linger(mut socket: SharedSocket) -> io::Result<u64> {
    socket.shutdown().await?;
    tokio::io::copy(&mut socket.take(LINGER_BYTES), &mut tokio::io::sink()).await
}
