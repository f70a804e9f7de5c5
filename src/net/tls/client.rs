//! The end of a TLS connection that dials.

use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::{ServerName, UnixTime};
use tokio_rustls::rustls::{self, AlertDescription, CertificateError, ClientConfig, RootCertStore};

use super::error::TlsError;
use super::identity::{Identity, certificates, provider};
use super::verifier::PinningVerifier;
use crate::net::{Address, Stream};

#[derive(Clone)]
pub(crate) struct TlsClient(TlsConnector, ServerName<'static>);

impl TlsClient {
    /// Trusts the certificates in `pem` themselves, and those they issued for the host of `peer`.
    pub(crate) fn new(pem: &[u8], peer: &Address) -> Result<Self, TlsError> {
        Self::with_identity(Some(pem), None, peer)
    }

    /// Without `trusted`, it goes by the system's authorities. It shows `identity` if asked.
    pub(crate) fn with_identity(
        trusted: Option<&[u8]>,
        identity: Option<Identity>,
        peer: &Address,
    ) -> Result<Self, TlsError> {
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let config = match trusted {
            Some(pem) => {
                let verifier = PinningVerifier::new(certificates(pem)?, provider())?;
                config.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
            }
            None => config.with_root_certificates(system_roots()?),
        };
        let config = match identity {
            Some(identity) => config.with_client_cert_resolver(identity.into_resolver()),
            None => config.with_no_client_auth(),
        };
        let name = match peer {
            Address::Ip(address) => address.ip().into(),
            Address::Name(host, _) => host.to_string().try_into().map_err(|_| TlsError::Host)?,
        };
        Ok(Self(Arc::new(config).into(), name))
    }

    pub(crate) async fn connect(&self, stream: TcpStream) -> io::Result<Stream> {
        Ok(Box::pin(self.0.connect(self.1.clone(), stream).await.map_err(explain)?))
    }
}

fn system_roots() -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() { Err(TlsError::NoSystemRoots) } else { Ok(roots) }
}

/// Whether the server ended the handshake over the client's certificate, or the lack of one. In
/// TLS 1.3 the client learns that only at its first read.
pub(crate) fn is_certificate_refusal(error: &io::Error) -> bool {
    matches!(
        cause_of(error),
        Some(rustls::Error::AlertReceived(
            AlertDescription::CertificateRequired
                | AlertDescription::BadCertificate
                | AlertDescription::UnsupportedCertificate
                | AlertDescription::CertificateRevoked
                | AlertDescription::CertificateExpired
                | AlertDescription::CertificateUnknown
                | AlertDescription::UnknownCA
                | AlertDescription::DecryptError
        ))
    )
}

fn cause_of(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// rustls gives only a name for most faults, such as `CaUsedAsEndEntity`.
fn explain(error: io::Error) -> io::Error {
    let explanation = match cause_of(&error) {
        Some(rustls::Error::InvalidCertificate(cause)) => explain_certificate(cause),
        Some(rustls::Error::InvalidMessage(_)) => "it does not speak TLS".to_owned(),
        _ => return error,
    };
    io::Error::new(error.kind(), explanation)
}

fn explain_certificate(cause: &CertificateError) -> String {
    // A certificate's years have four digits, so all of them can be written.
    let date = |time: &UnixTime| {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs()))
    };
    match cause {
        CertificateError::ExpiredContext { not_after, .. } => {
            format!("its certificate expired at {}; renew it", date(not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => format!(
            "its certificate is not valid before {}; check this host's clock",
            date(not_before)
        ),
        _ => format!(
            "its certificate is not trusted ({cause}); the CA file must hold that very \
             certificate, or the authority that issued it for this host"
        ),
    }
}
