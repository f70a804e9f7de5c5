//! HTTP, apart from any route.

mod access;
#[cfg(feature = "master")]
pub(crate) mod client;
mod connection;
mod gate;
mod handshake;
#[cfg_attr(not(feature = "https"), path = "no_login.rs")]
mod login;
mod message;
mod server;
mod tls_files;
#[cfg(feature = "master")]
mod url;

pub(crate) use access::{Access, AccessFiles};
pub(crate) use connection::Connection;
pub(crate) use gate::Gate;
pub(crate) use message::*;
pub(crate) use server::{REQUEST_TIME, serve};
pub(crate) use tls_files::IdentityFiles;
#[cfg(feature = "master")]
pub(crate) use url::{ExternalUrl, Url};
