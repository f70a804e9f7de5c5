//! An HTTP/1 server with caps on connections, header size and header time.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::connection::Connection;
use super::gate::Gate;
use super::handshake;
use super::message::{Request, Response};
use super::socket::SharedSocket;
use crate::net::{ConnectionLimit, Listener};

const MAX_CONNECTIONS: usize = 256;
/// Caps a request's head, and what waits in memory for a slow reader.
const MAX_BUFFER: usize = 32 << 10;
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(10);

/// TLS is as `gate` has it. Logins are for `route` to [check](Gate::refusal).
pub(crate) async fn serve<F>(
    mut listener: Listener,
    gate: Gate,
    route: impl Fn(Request) -> F + Clone + Send + 'static,
) -> Infallible
where
    F: Future<Output = Response> + Send + 'static,
{
    let (mut limit, mut connections) = (ConnectionLimit::new(MAX_CONNECTIONS), JoinSet::new());
    loop {
        tokio::select! {
            (stream, peer) = listener.accept() => {
                let serving = serve_connection(stream, peer.ip(), gate.clone(), route.clone());
                connections.spawn(limit.admit_from(peer.ip()).hold_during(serving));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn serve_connection<F: Future<Output = Response>>(
    stream: TcpStream,
    peer: IpAddr,
    gate: Gate,
    route: impl Fn(Request) -> F,
) {
    let (socket, tls) = (SharedSocket::new(stream), gate.tls());
    let stream = match &tls {
        Some(tls) => handshake::accept(tls, &socket, peer).await,
        None => Some(Box::pin(socket.clone()) as _),
    };
    let Some(stream) = stream else { return };
    let connection = Connection::new(socket, stream, peer);
    let io = TokioIo::new(connection.clone());
    let service = service_fn(move |mut request: Request| {
        request.extensions_mut().insert(connection.clone());
        let response = route(request);
        async { Ok::<_, Infallible>(response.await) }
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
    // `nc` closes its half as soon as it has sent the request.
    builder.half_close(true);
    builder
}
