//! An HTTP/1 server with caps on connections, header size and header time.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue,
    X_CONTENT_TYPE_OPTIONS,
};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::task::JoinSet;

use super::connection::Connection;
use crate::net::{ConnectionLimit, Listener};

const MAX_CONNECTIONS: usize = 256;
/// Caps a request's head, and what waits in memory for a slow reader.
const MAX_BUFFER: usize = 32 << 10;
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(10);

pub(crate) const PLAIN: &str = "text/plain; charset=utf-8";
pub(crate) const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";
pub(crate) const JSON: &str = "application/json";

pub(crate) type Request = hyper::Request<Incoming>;
pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Response = hyper::Response<Body>;

pub(crate) async fn serve<F>(
    mut listener: Listener,
    route: impl Fn(Request) -> F + Clone + Send + 'static,
) -> Infallible
where
    F: Future<Output = Response> + Send + 'static,
{
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME).max_buf_size(MAX_BUFFER);
    // The buffer's cap alone lets a longer head through if it comes in one read.
    builder.max_header_size(MAX_BUFFER);
    // `nc` closes its half as soon as it has sent the request.
    builder.half_close(true);
    let (mut limit, mut connections) = (ConnectionLimit::new(MAX_CONNECTIONS), JoinSet::new());
    loop {
        tokio::select! {
            (stream, _) = listener.accept() => {
                let (route, connection) = (route.clone(), Connection::new(stream));
                let stream = connection.clone();
                let service = service_fn(move |mut request: Request| {
                    request.extensions_mut().insert(connection.clone());
                    let response = route(request);
                    async { Ok::<_, Infallible>(response.await) }
                });
                connections.spawn(limit.admit().hold_during(builder.serve_connection(TokioIo::new(stream), service)));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

pub(crate) fn respond(status: StatusCode, content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:; base-uri 'none'"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub(crate) fn whole(content: impl Into<Bytes>) -> Body {
    Full::new(content.into()).map_err(|never| match never {}).boxed_unsync()
}

pub(crate) fn message(status: StatusCode, text: &str) -> Response {
    respond(status, PLAIN, whole(format!("{text}\n")))
}

pub(crate) fn not_found() -> Response {
    message(StatusCode::NOT_FOUND, "there is no such route")
}

pub(crate) fn is_read(request: &Request) -> bool {
    matches!(*request.method(), Method::GET | Method::HEAD)
}

pub(crate) fn only(methods: &'static str) -> Response {
    let mut response = message(StatusCode::METHOD_NOT_ALLOWED, &format!("use {methods}"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    response
}
