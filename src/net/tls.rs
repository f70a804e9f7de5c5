//! TLS through rustls. Error messages never include key material.

use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    self, AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore,
    ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Address;
use super::stream::{Duplex, Stream};

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("the file holds no certificate in PEM form")]
    NoCertificate,
    #[error("the key's file holds no private key in PEM form, without a password")]
    NoKey,
    #[error("the key's file does not hold the key of the first certificate here")]
    OtherKey,
    #[error("this system has no trusted certificates; install ca-certificates, or name a CA file")]
    NoSystemRoots,
    #[error("no certificate can name this host")]
    Host,
    #[error("it is of no use for TLS: {0}")]
    Unusable(#[from] rustls::Error),
}

/// A certificate chain and its private key, with which one end authenticates to the other.
pub(crate) struct Identity(CertifiedKey);

impl Identity {
    pub(crate) fn new(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::NoKey)?;
        match CertifiedKey::from_der(certificates(chain)?, key, &provider()) {
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::OtherKey),
            certified => Ok(Self(certified?)),
        }
    }

    fn into_resolver(self) -> Arc<SingleCertAndKey> {
        Arc::new(self.0.into())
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

fn root_store(
    authorities: &[CertificateDer<'static>],
) -> Result<Arc<RootCertStore>, rustls::Error> {
    let mut roots = RootCertStore::empty();
    authorities.iter().try_for_each(|root| roots.add(root.clone()))?;
    Ok(Arc::new(roots))
}

/// A TLS server's configuration. Equality compares the certificate chain and the client CAs.
#[derive(Clone)]
pub(crate) struct TlsServer {
    config: Arc<ServerConfig>,
    chain: Arc<[CertificateDer<'static>]>,
    client_authorities: Arc<[CertificateDer<'static>]>,
}

impl TlsServer {
    pub(crate) fn new(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        Self::with_client_ca(Identity::new(chain, key)?, None)
    }

    /// With `client_ca` (PEM), clients must present a certificate issued by one of those CAs.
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

#[derive(Clone)]
pub(crate) struct TlsClient(TlsConnector, ServerName<'static>);

impl TlsClient {
    /// Trusts the certificates in `pem` themselves, and those they issued for the host of `peer`.
    pub(crate) fn new(pem: &[u8], peer: &Address) -> Result<Self, TlsError> {
        Self::with_identity(Some(pem), None, peer)
    }

    /// Uses the system's root CAs if `trusted` is `None`. `identity` is the client certificate.
    pub(crate) fn with_identity(
        trusted: Option<&[u8]>,
        identity: Option<Identity>,
        peer: &Address,
    ) -> Result<Self, TlsError> {
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let config = match trusted {
            Some(pem) => {
                let verifier = PinningVerifier::new(certificates(pem)?)?;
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

    pub(crate) async fn connect(
        &self,
        stream: impl Duplex + Unpin + 'static,
    ) -> io::Result<Stream> {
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
    use AlertDescription::*;
    let Some(rustls::Error::AlertReceived(alert)) = cause_of(error) else { return false };
    let unfit = [BadCertificate, UnsupportedCertificate, CertificateRevoked, CertificateExpired];
    let unproven = [CertificateRequired, CertificateUnknown, UnknownCA, DecryptError];
    unfit.contains(alert) || unproven.contains(alert)
}

fn cause_of(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// Rewords TLS errors for users, as rustls mostly gives only a name such as `CaUsedAsEndEntity`.
fn explain(error: io::Error) -> io::Error {
    let explanation = match cause_of(&error) {
        Some(rustls::Error::InvalidCertificate(cause)) => explain_certificate(cause),
        Some(rustls::Error::InvalidMessage(_)) => "it does not speak TLS".to_owned(),
        _ => return error,
    };
    io::Error::new(error.kind(), explanation)
}

fn explain_certificate(cause: &CertificateError) -> String {
    // Formatting cannot fail: it supports years up to 9999, the most a certificate can hold.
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

/// Accepts a pinned certificate whatever its names and dates, like an SSH known host key, because
/// `openssl req -x509` makes one that is marked as a CA, names no host and lasts 30 days. Any other
/// must have a valid chain to a pinned one. Either way the server proves that it has the key.
#[derive(Debug)]
struct PinningVerifier {
    pinned: Vec<CertificateDer<'static>>,
    web_pki: Arc<WebPkiServerVerifier>,
}

impl PinningVerifier {
    fn new(pinned: Vec<CertificateDer<'static>>) -> Result<Self, rustls::Error> {
        let web_pki = WebPkiServerVerifier::builder_with_provider(root_store(&pinned)?, provider())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(Self { pinned, web_pki })
    }
}

impl ServerCertVerifier for PinningVerifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.pinned.iter().any(|pinned| pinned == end_entity) {
            return Ok(ServerCertVerified::assertion());
        }
        self.web_pki.verify_server_cert(end_entity, intermediates, name, ocsp_response, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.web_pki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.web_pki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.web_pki.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, date_time_ymd};
    use tokio_rustls::rustls::version::{TLS12, TLS13};

    use super::*;
    use crate::net::{Listener, dial};

    struct Issued {
        certificate: rcgen::Certificate,
        key: KeyPair,
    }

    /// As from `openssl req -x509`: an authority that names no host.
    fn authority() -> CertificateParams {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
    }

    fn expired(mut params: CertificateParams) -> CertificateParams {
        params.not_after = date_time_ymd(2001, 1, 1);
        params
    }

    fn self_signed(params: &CertificateParams) -> Issued {
        let key = KeyPair::generate().unwrap();
        Issued { certificate: params.self_signed(&key).unwrap(), key }
    }

    /// The client's handshake result in TLS 1.2 and 1.3. `server`'s key and certificate may differ.
    async fn handshakes(trusted: &Issued, server: &Issued) -> Vec<Result<(), String>> {
        let key = PrivateKeyDer::try_from(server.key.serialize_der()).unwrap();
        let key = provider().key_provider.load_private_key(key).unwrap();
        let certified = CertifiedKey::new(vec![server.certificate.der().clone()], key);
        let resolver = Arc::new(SingleCertAndKey::from(certified));
        let mut outcomes = Vec::new();
        for version in [&TLS12, &TLS13] {
            let config = ServerConfig::builder_with_provider(provider())
                .with_protocol_versions(&[version])
                .unwrap()
                .with_no_client_auth()
                .with_cert_resolver(resolver.clone());
            let (chain, key) = (trusted.certificate.pem(), trusted.key.serialize_pem());
            let mut server = TlsServer::new(chain.as_bytes(), key.as_bytes()).unwrap();
            server.config = Arc::new(config);
            let mut listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
            let address = Address::Ip(listener.address());
            let client = TlsClient::new(trusted.certificate.pem().as_bytes(), &address).unwrap();
            let accept = async { server.accept(listener.accept().await.0).await };
            let (dialled, _) = tokio::join!(dial(&address, Some(&client)), accept);
            outcomes.push(dialled.map(drop).map_err(|error| error.to_string()));
        }
        outcomes
    }

    async fn assert_refused(trusted: &Issued, server: &Issued, cause: &str) {
        for outcome in handshakes(trusted, server).await {
            let error = outcome.unwrap_err();
            assert!(error.contains("is not trusted") && error.contains(cause), "{error}");
        }
    }

    #[tokio::test]
    async fn a_pinned_certificate_is_trusted_whatever_its_names_and_dates_and_no_other_is() {
        let pinned = self_signed(&expired(authority()));
        assert_eq!(handshakes(&pinned, &pinned).await, [Ok(()), Ok(())]);
        assert_refused(&pinned, &self_signed(&authority()), "that very certificate").await;
    }

    #[tokio::test]
    async fn a_pinned_certificate_is_of_no_use_without_its_key() {
        let pinned = self_signed(&authority());
        let copy =
            Issued { certificate: pinned.certificate.clone(), key: KeyPair::generate().unwrap() };
        assert_refused(&pinned, &copy, "BadSignature").await;
    }

    #[tokio::test]
    async fn an_issued_certificate_must_name_the_host_and_be_in_date() {
        let root = self_signed(&authority());
        let issuer = Issuer::new(authority(), &root.key);
        let for_host = |host: &str| CertificateParams::new([host.to_owned()]).unwrap();
        let issue = |params: CertificateParams| {
            let key = KeyPair::generate().unwrap();
            Issued { certificate: params.signed_by(&key, &issuer).unwrap(), key }
        };
        assert_eq!(handshakes(&root, &issue(for_host("127.0.0.1"))).await, [Ok(()), Ok(())]);
        assert_refused(&root, &issue(for_host("127.0.0.2")), "not valid for name").await;
        let mut early = for_host("127.0.0.1");
        early.not_before = date_time_ymd(4000, 1, 1);
        for (params, advice) in [
            (expired(for_host("127.0.0.1")), "expired at 2001-01-01T00:00:00Z; renew it"),
            (early, "not valid before 4000-01-01T00:00:00Z; check this host's clock"),
        ] {
            for outcome in handshakes(&root, &issue(params)).await {
                let error = outcome.unwrap_err();
                assert!(error.contains(advice) && !error.contains("CA file"), "{error}");
            }
        }
    }
}
