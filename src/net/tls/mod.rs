//! TLS through rustls. No error here repeats what a key holds.

mod client;
mod error;
mod identity;
mod server;
#[cfg(test)]
mod tests;
mod verifier;

pub(crate) use client::{TlsClient, is_certificate_refusal};
pub(crate) use identity::Identity;
pub(crate) use server::TlsServer;
