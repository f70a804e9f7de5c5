//! Stands for `tls` in a build without it, where neither end can be made.

use std::io;

use tokio::net::TcpStream;

use super::{Address, Stream};

#[derive(Debug, thiserror::Error)]
#[error("this build has no TLS, which takes the cargo feature `iot-tls`")]
pub(crate) struct TlsError;

#[derive(Clone)]
pub(crate) enum TlsServer {}

impl TlsServer {
    pub(crate) fn new(_chain: &[u8], _key: &[u8]) -> Result<Self, TlsError> {
        Err(TlsError)
    }

    pub(super) async fn accept(&self, _: TcpStream) -> io::Result<Stream> {
        match *self {}
    }
}

pub(crate) enum TlsClient {}

impl TlsClient {
    pub(crate) fn new(_authorities: &[u8], _: &Address) -> Result<Self, TlsError> {
        Err(TlsError)
    }

    pub(super) async fn connect(&self, _: TcpStream) -> io::Result<Stream> {
        match *self {}
    }
}
