//! Certificates and keys, from PEM.

use std::sync::Arc;

use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, RootCertStore};

use super::error::TlsError;

/// A certificate with its chain and its key: what one end shows to the other.
pub(crate) struct Identity(pub(super) CertifiedKey);

impl Identity {
    pub(crate) fn new(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::NoKey)?;
        match CertifiedKey::from_der(certificates(chain)?, key, &provider()) {
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::OtherKey),
            certified => Ok(Self(certified?)),
        }
    }

    pub(super) fn into_resolver(self) -> Arc<SingleCertAndKey> {
        Arc::new(self.0.into())
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is small and cross-compiles"
)]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(super) fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or(TlsError::NoCertificate)
}

pub(super) fn root_store(
    authorities: &[CertificateDer<'static>],
) -> Result<Arc<RootCertStore>, rustls::Error> {
    let mut roots = RootCertStore::empty();
    authorities.iter().try_for_each(|root| roots.add(root.clone()))?;
    Ok(Arc::new(roots))
}
