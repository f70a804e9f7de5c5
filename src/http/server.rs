//! An HTTP/1 server with caps on connections, header size and header time.
//!
//! At the connection limit, new clients wait in the kernel's accept queue. To make room, the server
//! closes only connections that are stalled waiting for their client.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::access::Gate;
use super::caller::Caller;
use super::{Request, Response};
use crate::net::{Listener, SharedSocket, Stream, TlsServer, time_since_sending};
use crate::process::throttle::LogThrottle;

const MAX_CONNECTIONS: usize = 256;
/// With fewer free connection slots, keep-alive is off, so that idle clients cannot fill the rest.
const FREE_FOR_KEEP_ALIVE: usize = MAX_CONNECTIONS / 4;
/// How long a client may stall, in sending or reading, while the server is at its connection limit.
const PATIENCE: Duration = Duration::from_secs(3);
const MAKE_ROOM_EVERY: Duration = Duration::from_millis(20);
/// Caps the size of a request's headers, and of the output buffered for a slow reader.
const MAX_BUFFER: usize = 32 << 10;
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(10);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const LINGER_TIME: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 256 << 10;
/// The first byte that a TLS client sends: the record type of a handshake.
const HANDSHAKE_RECORD: u8 = 22;
const USE_HTTPS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\
    content-type: text/plain\r\n\r\nthis port speaks TLS: use https://\n";

static HANDSHAKE_LOG: LazyLock<Mutex<LogThrottle>> = LazyLock::new(Mutex::default);

/// What a server's connections share.
struct Server {
    gate: Gate,
    places: Arc<Semaphore>,
    is_full: Notify,
}

/// Counts a connection's requests in progress: each holds a clone until its response ends.
#[derive(Clone, Default)]
struct Responding(Arc<()>);

/// Serves HTTP, with TLS if `gate` has it. `route` must [check logins](Gate::refusal) itself.
pub(crate) async fn serve<F>(
    mut listener: Listener,
    gate: Gate,
    route: impl Fn(Request) -> F + Clone + Send + 'static,
) -> Infallible
where
    F: Future<Output = Response> + Send + 'static,
{
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let server = Arc::new(Server { gate, places, is_full: Notify::new() });
    let (mut connections, mut make_room) = (JoinSet::new(), interval(MAKE_ROOM_EVERY));
    make_room.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let place = tokio::select! {
            biased;
            place = Arc::clone(&server.places).acquire_owned() => place,
            _ = make_room.tick() => {
                server.is_full.notify_waiters();
                continue;
            }
        };
        let (stream, peer) = listener.accept().await;
        while connections.try_join_next().is_some() {}
        let (server, route) = (Arc::clone(&server), route.clone());
        connections.spawn(async move {
            let (socket, responding) = (SharedSocket::new(stream), Responding::default());
            tokio::select! {
                biased;
                () = serve_connection(&server, &socket, peer.ip(), &responding, route) => {}
                () = gives_way(&server, &socket, &responding) => {}
            }
            drop(place);
        });
    }
}

/// Ends when the server is full and has waited for this client for longer than [`PATIENCE`].
async fn gives_way(server: &Server, socket: &SharedSocket, responding: &Responding) {
    loop {
        server.is_full.notified().await;
        // The kernel's idle time includes time in the accept queue, so a backlog of silent
        // connections is closed as soon as each is accepted.
        if socket.waits_for_peer(Arc::strong_count(&responding.0) > 1)
            && time_since_sending(socket.tcp()).is_ok_and(|time| time >= PATIENCE)
        {
            return;
        }
    }
}

async fn serve_connection<F: Future<Output = Response>>(
    Server { gate, places, .. }: &Server,
    socket: &SharedSocket,
    peer: IpAddr,
    responding: &Responding,
    route: impl Fn(Request) -> F,
) {
    let tls = gate.tls();
    let stream = match &tls {
        Some(tls) => accept_tls(tls, socket, peer).await,
        None => Some(Box::pin(socket.clone()) as _),
    };
    let Some(stream) = stream else { return };
    let (reading, writing) = tokio::io::split(stream);
    let caller = Caller::new(socket.clone(), reading, peer);
    let io = TokioIo::new(tokio::io::join(caller.clone(), writing));
    let service = service_fn(move |mut request: Request| {
        request.extensions_mut().insert(caller.clone());
        let (response, responding) = (route(request), responding.clone());
        async move {
            let mut response = response.await;
            if places.available_permits() < FREE_FOR_KEEP_ALIVE {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            // The closure makes the body own `responding`.
            let held_by_body = move |error| {
                let _ = &responding;
                error
            };
            Ok::<_, Infallible>(response.map(|body| body.map_err(held_by_body)))
        }
    });
    let mut serving = pin!(builder().serve_connection(io, service));
    tokio::select! {
        _ = &mut serving => {}
        // Close when a reload changes TLS, or a client whose CA was removed could stay connected.
        () = gate.tls_changed_from(&tls) => {
            serving.as_mut().graceful_shutdown();
            let _ = serving.await;
        }
    }
}

fn builder() -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME).max_buf_size(MAX_BUFFER);
    // `max_buf_size` alone lets oversized headers through if they arrive in one read.
    builder.max_header_size(MAX_BUFFER);
    // Allow half-close: `nc` shuts down its sending side after the request, but still reads.
    builder.half_close(true);
    builder
}

/// Does the TLS handshake with a timeout. A protocol error is logged and reported to the client.
async fn accept_tls(tls: &TlsServer, socket: &SharedSocket, peer: IpAddr) -> Option<Stream> {
    let error = match timeout(HANDSHAKE_TIME, shake_hands(tls, socket.clone())).await.ok()? {
        Ok(stream) => return Some(stream),
        Err(error) => error,
    };
    // Only protocol errors are logged. Others mean that the client left, as port checks do.
    if error.kind() == io::ErrorKind::InvalidData {
        if let Some(skipped) = HANDSHAKE_LOG.lock().admit(Instant::now()) {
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

/// Drains input before closing. Unread data would cause a TCP reset, hiding our error message.
async fn linger(mut socket: SharedSocket) -> io::Result<u64> {
    socket.shutdown().await?;
    tokio::io::copy(&mut socket.take(LINGER_BYTES), &mut tokio::io::sink()).await
}
