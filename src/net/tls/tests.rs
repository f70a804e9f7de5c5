use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, date_time_ymd};
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::version::{TLS12, TLS13};

use super::identity::provider;
use super::{TlsClient, TlsServer};
use crate::net::{Address, Listener, dial};

struct Identity {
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

fn self_signed(params: &CertificateParams) -> Identity {
    let key = KeyPair::generate().unwrap();
    Identity { certificate: params.self_signed(&key).unwrap(), key }
}

/// The client's error, in TLS 1.2 and in 1.3. The server's key need not be its certificate's.
async fn handshakes(trusted: &Identity, server: &Identity) -> Vec<Result<(), String>> {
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

async fn assert_refused(trusted: &Identity, server: &Identity, cause: &str) {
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
        Identity { certificate: pinned.certificate.clone(), key: KeyPair::generate().unwrap() };
    assert_refused(&pinned, &copy, "BadSignature").await;
}

#[tokio::test]
async fn an_issued_certificate_must_name_the_host_and_be_in_date() {
    let root = self_signed(&authority());
    let issuer = Issuer::new(authority(), &root.key);
    let for_host = |host: &str| CertificateParams::new([host.to_owned()]).unwrap();
    let issue = |params: CertificateParams| {
        let key = KeyPair::generate().unwrap();
        Identity { certificate: params.signed_by(&key, &issuer).unwrap(), key }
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
