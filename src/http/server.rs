//! An HTTP/1 server with caps on connections, header size and header time.
//!
//! When all places are taken, newcomers wait in the kernel's queue, and only connections whose
//! clients keep the server waiting are closed for them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};

use super::connection::Connection;
use super::gate::Gate;
use super::handshake;
use super::message::{Request, Response};
use crate::net::{Listener, SharedSocket, time_since_sending};

const MAX_CONNECTIONS: usize = 256;
/// With fewer free places, a response ends its connection, so that no newcomer waits for idle ones.
const FREE_FOR_KEEP_ALIVE: usize = MAX_CONNECTIONS / 4;
/// How long a client may take over its next step while all places are taken.
const PATIENCE: Duration = Duration::from_secs(3);
const MAKE_ROOM_EVERY: Duration = Duration::from_millis(20);
/// Caps a request's head, and what waits in memory for a slow reader.
const MAX_BUFFER: usize = 32 << 10;
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(10);

/// What a server's connections share.
struct Server {
    gate: Gate,
    places: Arc<Semaphore>,
    is_full: Notify,
}

/// Each request has a clone, from its head to its response's end.
#[derive(Clone, Default)]
struct Responding(Arc<()>);

/// TLS is as `gate` has it. Logins are for `route` to [check](Gate::refusal).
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

/// Ends when the server is full, and the client has let its time pass.
async fn gives_way(server: &Server, socket: &SharedSocket, responding: &Responding) {
    loop {
        server.is_full.notified().await;
        // The kernel's count includes the time in its queue, so a flood is dropped as it is accepted.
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
        Some(tls) => handshake::accept(tls, socket, peer).await,
        None => Some(Box::pin(socket.clone()) as _),
    };
    let Some(stream) = stream else { return };
    let connection = Connection::new(socket.clone(), stream, peer);
    let io = TokioIo::new(connection.clone());
    let service = service_fn(move |mut request: Request| {
        request.extensions_mut().insert(connection.clone());
        let (response, responding) = (route(request), responding.clone());
        async move {
            let mut response = response.await;
            if places.available_permits() < FREE_FOR_KEEP_ALIVE {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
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
        // Or a client whose authority has been taken out could stay for ever.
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
