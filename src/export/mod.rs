//! What the daemons tell over HTTP: Prometheus text, JSON and the status page.

#[cfg(feature = "master")]
mod devices;
#[cfg(feature = "master")]
mod discovery;
#[cfg(feature = "master")]
pub(crate) mod exposition;
mod http;
mod own;
#[cfg(feature = "master")]
mod routes;
#[cfg(feature = "master")]
mod snapshot;
#[cfg(feature = "master")]
pub(crate) mod stream;
#[cfg(feature = "master")]
pub(crate) mod write;

pub(crate) use own::OwnMetrics;
#[cfg(feature = "master")]
pub(crate) use routes::serve_master;
