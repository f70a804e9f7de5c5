//! TCP connections, with or without TLS: accepting them, dialling, and a cap on their number.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Address, SharedSocket, Stream, TlsClient, TlsServer};
use crate::process::throttle::LogThrottle;

/// Room for a whole fleet that dials in at once. The kernel caps it at `somaxconn`.
const BACKLOG: u32 = 4096;
/// Pause after a failed `accept`, which would otherwise busy-loop when file descriptors run out.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub(crate) struct Listener {
    listener: TcpListener,
    address: SocketAddr,
    log: LogThrottle,
}

impl Listener {
    /// Listens on `address`. On failure, the error message includes the address.
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            let listener = socket.listen(BACKLOG)?;
            Ok(Self { address: listener.local_addr()?, listener, log: LogThrottle::default() })
        };
        listen().map_err(|cause: io::Error| {
            io::Error::new(cause.kind(), format!("cannot listen on {address}: {cause}"))
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// The next connection, and where it comes from.
    pub(crate) async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            match self.listener.accept().await {
                Ok((stream, mut peer)) => {
                    let _ = stream.set_nodelay(true);
                    peer.set_ip(peer.ip().to_canonical());
                    return (stream, peer);
                }
                Err(error) => {
                    if let Some(skipped) = self.log.admit(Instant::now()) {
                        tracing::warn!("cannot accept on {}: {error}{skipped}", self.address);
                    }
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }
}

/// Connect timeout for each address that a name resolves to, including the TLS handshake.
const DIAL_TIME: Duration = Duration::from_secs(20);
/// How long sent bytes may go unacknowledged. A one-way link has no other sign of a dead peer.
const DELIVERY_TIME: Duration = Duration::from_secs(120);

/// Connects to the first of the peer's addresses that answers. Also returns the underlying socket.
pub(crate) async fn dial(
    peer: &Address,
    tls: Option<&TlsClient>,
) -> io::Result<(Stream, SharedSocket)> {
    let mut first_error = None;
    for address in peer.resolve().await? {
        let dialled = timeout(DIAL_TIME, dial_one(address, tls)).await;
        match dialled.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(dialled) => return Ok(dialled),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or_else(|| io::ErrorKind::NotFound.into()))
}

async fn dial_one(
    address: SocketAddr,
    tls: Option<&TlsClient>,
) -> io::Result<(Stream, SharedSocket)> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    // Best effort: emulators lack this option, and a link works without it.
    let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(DELIVERY_TIME));
    let socket = SharedSocket::new(stream);
    match tls {
        Some(tls) => Ok((tls.connect(socket.clone()).await?, socket)),
        None => Ok((Box::pin(socket.clone()), socket)),
    }
}

/// The server-side counterpart of [`dial`]: does the TLS handshake, if `tls` is given.
pub(crate) async fn accept(stream: SharedSocket, tls: Option<TlsServer>) -> io::Result<Stream> {
    match tls {
        Some(tls) => tls.accept(stream).await,
        None => Ok(Box::pin(stream)),
    }
}

/// The connections by order of arrival. Dropping a sender tells its connection to end.
type Slots = Arc<Mutex<BTreeMap<u64, oneshot::Sender<Infallible>>>>;

/// A connection limit that evicts the oldest connection when full. If new ones were refused
/// instead, a few idle connections could lock everyone out.
pub(crate) struct ConnectionLimit {
    capacity: usize,
    arrivals: u64,
    slots: Slots,
}

/// One connection's place under a [`ConnectionLimit`], given up when dropped.
pub(crate) struct ConnectionSlot {
    arrival: u64,
    slots: Slots,
    lost: oneshot::Receiver<Infallible>,
}

impl ConnectionLimit {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, arrivals: 0, slots: Slots::default() }
    }

    pub(crate) fn admit(&mut self) -> ConnectionSlot {
        let (held, lost) = oneshot::channel();
        let mut slots = self.slots.lock();
        if slots.len() >= self.capacity {
            slots.pop_first();
        }
        self.arrivals += 1;
        slots.insert(self.arrivals, held);
        ConnectionSlot { arrival: self.arrivals, slots: Arc::clone(&self.slots), lost }
    }
}

impl ConnectionSlot {
    /// Runs `work`. Returns `None` if this slot is evicted for a new connection first.
    pub(crate) async fn hold_during<T>(mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            outcome = work => Some(outcome),
            _ = &mut self.lost => None,
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.slots.lock().remove(&self.arrival);
    }
}
