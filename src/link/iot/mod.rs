//! IoT Protocol: HTTP-like messages with a path, headers and a body, cut into parts.
//!
//! The protocol has no login, so a connection's first message carries the headers `device` and
//! `key`. The path `/NAME` is an entry, and the body is its value as text.

mod caller;
pub(crate) mod decoder;
#[cfg(feature = "master")]
pub(crate) mod host;
pub(crate) mod message;
mod peer;
#[cfg(test)]
#[cfg(feature = "master")]
mod tests;

pub(crate) use caller::{IotCaller, Login};
