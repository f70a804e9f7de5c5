//! An HTTP/1 server with caps on connections, header size and header time.
//!
//! When all places are taken, newcomers wait in the kernel's queue, and only connections whose
//! clients keep the server waiting are closed for them.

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
/// With fewer places free, each response closes its connection, so that idle ones cannot fill them.
const FREE_FOR_KEEP_ALIVE: usize = MAX_CONNECTIONS / 4;
/// How long a client may take over its next step while all places are taken.
const PATIENCE: Duration = Duration::from_secs(3);
const MAKE_ROOM_EVERY: Duration = Duration::from_millis(20);
/// Caps a request's head, and what waits in memory for a slow reader.
const MAX_BUFFER: usize = 32 << 10;
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(10);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const LINGER_TIME: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 256 << 10;
/// The type of the record that TLS starts with.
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

/// Tells whether a connection has a request in progress: each holds a clone until its response ends.
#[derive(Clone, Default)]
struct Responding(Arc<()>);

/// Speaks TLS if `gate` says so. It checks no logins: `route` must [ask the gate](Gate::refusal).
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
        // The kernel's time includes the wait to be accepted, so a queue of silent connections
        // is cleared at once.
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
        // Otherwise a client could stay for ever after a reload has removed its certificate's authority.
        () = gate.tls_changed_from(&tls) => {
            serving.as_mut().graceful_shutdown();
            let _ = serving.await;
        }
    }
}

fn builder() -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME).max_buf_size(MAX_BUFFER);
    // The buffer's cap alone lets a longer head through if it comes in one read.
    builder.max_header_size(MAX_BUFFER);
    // `nc` closes its half as soon as it has sent the request, and may still read.
    builder.half_close(true);
    builder
}

/// Gives the handshake a time limit, and tells both ends why one has failed.
async fn accept_tls(tls: &TlsServer, socket: &SharedSocket, peer: IpAddr) -> Option<Stream> {
    let error = match timeout(HANDSHAKE_TIME, shake_hands(tls, socket.clone())).await.ok()? {
        Ok(stream) => return Some(stream),
        Err(error) => error,
    };
    // Other errors are those of a client that left, as a port check does.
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

/// To close with a request unread would reset the connection before the client has read the cause.
async fn linger(mut socket: SharedSocket) -> io::Result<u64> {
    socket.shutdown().await?;
    tokio::io::copy(&mut socket.take(LINGER_BYTES), &mut tokio::io::sink()).await
}
