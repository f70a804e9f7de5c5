//! HTTP, apart from any route.

mod connection;
mod server;

pub(crate) use connection::Connection;
pub(crate) use server::*;
