//! The master's routes. None of them takes an address: a device is named, and looked up.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::HOST;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};

use super::devices::{self, DEFAULT_LIMIT, MAX_LIMIT, MAX_SEARCH, Selection};
use super::exposition::{Cursor, Exposition};
use super::snapshot::Snapshots;
use super::stream::{self, Progress};
use super::{discovery, write};
use crate::http::{self, JSON, PROMETHEUS, Request, Response};
use crate::master::Master;
use crate::master::readings::{DeviceIndex, FleetState};
use crate::net::Listener;
use crate::process::OwnMetrics;

const PAGE: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
];
const HEALTH_CHECK_TIME: Duration = Duration::from_secs(5);

struct Routes {
    master: Master,
    own: OwnMetrics,
    address: SocketAddr,
    scrapes: Snapshots<Exposition>,
    target_lists: Snapshots<Arc<FleetState>>,
}

pub(crate) async fn serve_master(
    listener: Listener,
    master: Master,
    own: OwnMetrics,
) -> Infallible {
    let (scrapes, target_lists) = (Snapshots::new(), Snapshots::new());
    let routes =
        Arc::new(Routes { master, own, address: listener.address(), scrapes, target_lists });
    http::serve(listener, move |request| Arc::clone(&routes).route(request)).await
}

/// A request that is turned down.
struct HttpError(StatusCode, String);

impl Routes {
    async fn route(self: Arc<Self>, request: Request) -> Response {
        let path = request.uri().path();
        if path == write::PATH {
            let token = self.master.readings.fleet_state().fleet.write_token.clone();
            return match token {
                None => http::not_found(),
                Some(_) if request.method() != Method::POST => http::only("POST"),
                Some(token) => write::respond(&self.master, &token, request).await,
            };
        }
        let response = match path {
            _ if !http::is_read(&request) => Ok(http::only("GET, HEAD")),
            "/metrics" => self.metrics(&request),
            "/metrics/master" => Ok(whole(&request, PROMETHEUS, self.own.render().into())),
            "/sd" => Ok(self.targets(&request)),
            "/api/devices" => self.devices(&request),
            "/-/ready" => Ok(http::message(StatusCode::OK, "ready")),
            "/-/healthy" => {
                Ok(match tokio::time::timeout(HEALTH_CHECK_TIME, self.master.ping()).await {
                    Ok(true) => http::message(StatusCode::OK, "healthy"),
                    _ => http::message(StatusCode::SERVICE_UNAVAILABLE, "the poller is stuck"),
                })
            }
            _ => Ok(match PAGE.iter().find(|(route, ..)| *route == path) {
                Some(&(_, content_type, text)) => whole(&request, content_type, text.into()),
                None => http::not_found(),
            }),
        };
        response.unwrap_or_else(|HttpError(status, reason)| http::message(status, &reason))
    }

    fn metrics(&self, request: &Request) -> Result<Response, HttpError> {
        let (fleet_state, mut cursor) = (self.master.readings.fleet_state(), Cursor::default());
        if let Some(index) = named_device(request, &fleet_state)? {
            let (exposition, mut text) = (Exposition::of_one(fleet_state, index), Vec::new());
            while exposition.write(&mut cursor, &mut text) == Progress::More {}
            return Ok(whole(request, PROMETHEUS, text));
        }
        let snapshot = self.scrapes.take(Instant::now(), || Exposition::of_all(fleet_state));
        let mut own = self.own.render().into_bytes();
        Ok(stream::respond(request, PROMETHEUS, move |out| {
            out.append(&mut own);
            snapshot.read(|exposition| exposition.write(&mut cursor, out))
        }))
    }

    fn targets(&self, request: &Request) -> Response {
        let host =
            request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let master = host.map_or_else(|| self.address.to_string(), |host| host.to_string());
        let snapshot =
            self.target_lists.take(Instant::now(), || self.master.readings.fleet_state());
        let mut next = 0;
        stream::respond(request, JSON, move |out| {
            snapshot.read(|fleet_state| discovery::write(fleet_state, &master, &mut next, out))?
        })
    }

    fn devices(&self, request: &Request) -> Result<Response, HttpError> {
        let fleet_state = self.master.readings.fleet_state();
        let json = match named_device(request, &fleet_state)? {
            Some(index) => devices::details(&fleet_state, index),
            None => {
                let search = parameter(request, "search").unwrap_or_default();
                if search.chars().count() > MAX_SEARCH {
                    let cause = format!("`search` may have {MAX_SEARCH} characters");
                    return Err(HttpError(StatusCode::BAD_REQUEST, cause));
                }
                let offset = number(request, "offset", usize::MAX)?.unwrap_or(0);
                let limit = number(request, "limit", MAX_LIMIT)?.unwrap_or(DEFAULT_LIMIT);
                devices::page(&fleet_state, &Selection { search, offset, limit })
            }
        };
        let json =
            json.map_err(|error| HttpError(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
        Ok(whole(request, JSON, json))
    }
}

fn whole(request: &Request, content_type: &'static str, mut content: Vec<u8>) -> Response {
    stream::respond(request, content_type, move |out| {
        std::mem::swap(out, &mut content);
        io::Result::Ok(Progress::Done)
    })
}

fn parameter(request: &Request, wanted: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri().query()?.as_bytes());
    pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
}

fn number(request: &Request, name: &str, max: usize) -> Result<Option<usize>, HttpError> {
    let refusal =
        || HttpError(StatusCode::BAD_REQUEST, format!("`{name}` must be a number from 0 to {max}"));
    let parse =
        |text: String| text.parse().ok().filter(|&number| number <= max).ok_or_else(refusal);
    parameter(request, name).map(parse).transpose()
}

fn named_device(
    request: &Request,
    fleet_state: &FleetState,
) -> Result<Option<DeviceIndex>, HttpError> {
    let refusal = || HttpError(StatusCode::NOT_FOUND, "this master has no such device".to_owned());
    parameter(request, "device").map(|name| fleet_state.find(&name).ok_or_else(refusal)).transpose()
}
