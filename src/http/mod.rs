//! HTTP, apart from any route.

mod access;
mod caller;
#[cfg(feature = "master")]
pub(crate) mod client;
#[cfg_attr(not(feature = "https"), path = "no_login.rs")]
mod login;
mod message;
mod server;
#[cfg(feature = "master")]
mod url;

pub(crate) use access::{Access, AccessFiles, Gate, IdentityFiles};
pub(crate) use caller::Caller;
pub(crate) use message::*;
pub(crate) use server::{REQUEST_TIME, serve};
#[cfg(feature = "master")]
pub(crate) use url::{ExternalUrl, Url};
