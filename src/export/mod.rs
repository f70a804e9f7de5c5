//! What the master tells over HTTP: Prometheus text, JSON and the status page.

mod devices;
mod discovery;
pub(crate) mod exposition;
mod routes;
mod snapshot;
pub(crate) mod stream;
pub(crate) mod write;

pub(crate) use routes::serve_master;
