//! What the master tells over HTTP: Prometheus text, JSON and the status page.

mod devices;
mod discovery;
pub(crate) mod exposition;
mod fingerprint;
mod gzip;
mod idempotency;
mod page;
mod prefix;
mod reload;
mod routes;
mod run_id;
mod snapshot;
pub(crate) mod stream;
mod targets;
pub(crate) mod write;

pub(crate) use routes::{ServerOptions, serve_master};
