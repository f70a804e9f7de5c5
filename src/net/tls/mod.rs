//! TLS through rustls. No error here repeats what a key holds.

#[cfg(test)]
mod tests;
mod verifier;

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use self::verifier::PinningVerifier;
use super::{Address, Stream};

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("the file holds no certificate in PEM form")]
    NoCertificate,
    #[error("the key's file holds no private key in PEM form, without a password")]
    NoKey,
    #[error("no certificate can name this host")]
    Host,
    #[error("it is of no use for TLS: {0}")]
    Unusable(#[from] rustls::Error),
}

#[derive(Clone)]
pub(crate) struct TlsServer(TlsAcceptor);

impl TlsServer {
    pub(crate) fn new(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::NoKey)?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(certificates(chain)?, key)?;
        Ok(Self(Arc::new(config).into()))
    }

    pub(super) async fn accept(&self, stream: TcpStream) -> io::Result<Stream> {
        Ok(Box::pin(self.0.accept(stream).await?))
    }
}

pub(crate) struct TlsClient(TlsConnector, ServerName<'static>);

impl TlsClient {
    /// Trusts the certificates in `pem` themselves, and those they issued for the host of `peer`.
    pub(crate) fn new(pem: &[u8], peer: &Address) -> Result<Self, TlsError> {
        let verifier = PinningVerifier::new(certificates(pem)?, provider())?;
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        let name = match peer {
            Address::Ip(address) => address.ip().into(),
            Address::Name(host, _) => host.to_string().try_into().map_err(|_| TlsError::Host)?,
        };
        Ok(Self(Arc::new(config).into(), name))
    }

    pub(super) async fn connect(&self, stream: TcpStream) -> io::Result<Stream> {
        Ok(Box::pin(self.0.connect(self.1.clone(), stream).await.map_err(explain)?))
    }
}

/// rustls gives only a name for most faults of a certificate, such as `CaUsedAsEndEntity`.
fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(cause)) => io::Error::new(
            error.kind(),
            format!(
                "its certificate is not trusted ({cause}); the CA file must hold that very \
                 certificate, or the authority that issued it for this host"
            ),
        ),
        _ => error,
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is small and cross-compiles"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or(TlsError::NoCertificate)
}
