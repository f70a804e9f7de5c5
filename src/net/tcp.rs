//! Accepting TCP connections, for HTTP and for devices that dial in.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::process::throttle::LogThrottle;

/// Room for a whole fleet that dials in at once. The kernel caps it at `somaxconn`.
const BACKLOG: u32 = 4096;
/// Without a pause, running out of descriptors would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub(crate) struct Listener {
    listener: TcpListener,
    address: SocketAddr,
    log: LogThrottle,
}

impl Listener {
    /// An error names the address.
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
