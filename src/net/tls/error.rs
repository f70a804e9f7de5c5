//! Why certificates or a key cannot be used.

use tokio_rustls::rustls;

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
