//! HTTP, apart from any route.

mod server;

pub(crate) use server::*;
