//! Stub for the `tls` module in builds without TLS. Every constructor returns an error.

use std::io;

use super::stream::Duplex;
use super::{Address, SharedSocket, Stream};

#[derive(Debug, thiserror::Error)]
#[error("this build has no TLS, which takes the cargo feature `iot-tls`")]
pub(crate) struct TlsError;

pub(crate) enum Identity {}

impl Identity {
    pub(crate) fn new(_chain: &[u8], _key: &[u8]) -> Result<Self, TlsError> {
        Err(TlsError)
    }
}

#[derive(Clone, PartialEq)]
pub(crate) enum TlsServer {}

impl TlsServer {
    pub(crate) fn new(_chain: &[u8], _key: &[u8]) -> Result<Self, TlsError> {
        Err(TlsError)
    }

    pub(crate) fn with_client_ca(identity: Identity, _: Option<&[u8]>) -> Result<Self, TlsError> {
        match identity {}
    }

    pub(crate) fn checks_clients(&self) -> bool {
        match *self {}
    }

    pub(crate) async fn accept(&self, _: impl Duplex) -> io::Result<Stream> {
        match *self {}
    }
}

#[derive(Clone)]
pub(crate) enum TlsClient {}

impl TlsClient {
    pub(crate) fn new(_authorities: &[u8], _: &Address) -> Result<Self, TlsError> {
        Err(TlsError)
    }

    pub(crate) fn with_identity(
        _trusted: Option<&[u8]>,
        _: Option<Identity>,
        _: &Address,
    ) -> Result<Self, TlsError> {
        Err(TlsError)
    }

    pub(super) async fn connect(&self, _: SharedSocket) -> io::Result<Stream> {
        match *self {}
    }
}

pub(crate) fn is_certificate_refusal(_: &io::Error) -> bool {
    false
}
