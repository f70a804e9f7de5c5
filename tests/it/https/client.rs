//! Certificates, users, and a client that leaves each step to the test.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::*;

pub const TLS: &str = "[http]\ntls-cert-file = 'server.pem'\ntls-key-file = 'server.pem'\n";

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

/// Writes a new authority to `AUTHORITY.pem`, and for each of `holders` a certificate for
/// 127.0.0.1 with its key to `HOLDER.pem`.
pub fn issue(site: &Site, authority: &str, holders: &[&str]) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, authority);
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    site.write(&format!("{authority}.pem"), issuer.pem());
    for holder in holders {
        let (params, key) =
            (CertificateParams::new(["127.0.0.1".into()]), KeyPair::generate().unwrap());
        let certificate = params.unwrap().signed_by(&key, &issuer).unwrap();
        site.write(&format!("{holder}.pem"), certificate.pem() + &key.serialize_pem());
    }
}

pub fn write_users(site: &Site, logins: &[&str]) {
    let line = |login: &&str| {
        let (name, password) = login.split_once(':').unwrap();
        format!("{name}:{}\n", bcrypt::hash(password, 4).unwrap())
    };
    site.write("users", logins.iter().map(line).collect::<String>());
}

/// Trusts what `ca.pem` holds now, and shows the certificate of `holder`.
pub fn connect(site: &Site, url: &str, holder: Option<&str>) -> TlsStream {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(site.path("ca.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "ring is the only provider here")]
    let config = ClientConfig::builder().with_root_certificates(roots);
    let config = match holder.map(|holder| site.path(&format!("{holder}.pem"))) {
        Some(path) => {
            let chain = vec![CertificateDer::from_pem_file(&path).unwrap()];
            config
                .with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(path).unwrap())
                .unwrap()
        }
        None => config.with_no_client_auth(),
    };
    let session = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap());
    StreamOwned::new(session.unwrap(), connect_in_clear(url))
}

pub fn connect_in_clear(url: &str) -> TcpStream {
    let stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// The status of a HEAD request, or 0 if there is no response. The connection stays open.
pub fn status(stream: &mut (impl Read + Write), path: &str, login: Option<&str>) -> u16 {
    let header = |login| format!("Authorization: Basic {}\r\n", BASE64_STANDARD.encode(login));
    let request = format!("HEAD {path} HTTP/1.1\r\n{}\r\n", login.map(header).unwrap_or_default());
    let _ = stream.write_all(request.as_bytes());
    response_head(stream).split(' ').nth(1).map_or(0, |status| status.parse().unwrap())
}
