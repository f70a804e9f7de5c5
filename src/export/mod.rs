//! What the master tells over HTTP: Prometheus text, JSON and the status page.

mod devices;
pub(crate) mod exposition;
mod page;
mod routes;
pub(crate) mod stream;
mod targets;
pub(crate) mod write;

pub(crate) use routes::{ServerOptions, serve_master};
