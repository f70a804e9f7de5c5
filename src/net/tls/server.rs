//! The end of a TLS connection that listens.

use std::io;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, ServerConfig};

use super::error::TlsError;
use super::identity::{Identity, certificates, provider, root_store};
use crate::net::stream::{Duplex, Stream};

/// Two are equal if they show the same certificates and trust the same.
#[derive(Clone)]
pub(crate) struct TlsServer {
    pub(super) config: Arc<ServerConfig>,
    chain: Arc<[CertificateDer<'static>]>,
    client_authorities: Arc<[CertificateDer<'static>]>,
}

impl TlsServer {
    pub(crate) fn new(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        Self::with_client_ca(Identity::new(chain, key)?, None)
    }

    /// With `client_ca`, it takes only clients whose certificates one of those in it has issued.
    pub(crate) fn with_client_ca(
        identity: Identity,
        client_ca: Option<&[u8]>,
    ) -> Result<Self, TlsError> {
        let authorities = client_ca.map(certificates).transpose()?;
        let verifier = match &authorities {
            Some(authorities) => {
                WebPkiClientVerifier::builder_with_provider(root_store(authorities)?, provider())
                    .build()
                    .map_err(|error| rustls::Error::General(error.to_string()))?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let chain = identity.0.cert.as_slice().into();
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity.into_resolver());
        let client_authorities = authorities.unwrap_or_default().into();
        Ok(Self { config: Arc::new(config), chain, client_authorities })
    }

    pub(crate) fn checks_clients(&self) -> bool {
        !self.client_authorities.is_empty()
    }

    pub(crate) async fn accept(&self, stream: impl Duplex + Unpin + 'static) -> io::Result<Stream> {
        Ok(Box::pin(TlsAcceptor::from(Arc::clone(&self.config)).accept(stream).await?))
    }
}

impl PartialEq for TlsServer {
    fn eq(&self, other: &Self) -> bool {
        self.chain == other.chain && self.client_authorities == other.client_authorities
    }
}
