//! What a server asks of its clients: TLS, a certificate, a login.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::login::Users;
use super::tls_files::{IdentityFiles, check_https_is_built};
use crate::input::{FileError, Problem, read_pem};
use crate::net::TlsServer;

/// The default asks for nothing.
#[derive(Clone, Default)]
pub(crate) struct Access {
    pub(super) tls: Option<TlsServer>,
    pub(super) users: Option<Users>,
    allows_clear: bool,
}

impl Access {
    pub(super) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) fn has_logins(&self) -> bool {
        self.users.is_some()
    }

    /// What a server at `address` would take in clear from beyond loopback, and is not allowed to.
    pub(crate) fn secrets_in_clear(
        &self,
        address: SocketAddr,
        has_token: bool,
    ) -> Option<&'static str> {
        match (has_token, self.has_logins()) {
            _ if self.allows_clear => None,
            _ if self.has_tls() || address.ip().to_canonical().is_loopback() => None,
            (true, true) => Some("the write token and passwords"),
            (true, false) => Some("the write token"),
            (false, true) => Some("passwords"),
            (false, false) => None,
        }
    }

    /// The key of a setting that `before` has and this lacks.
    pub(crate) fn lost_since(&self, before: &Self) -> Option<&'static str> {
        let checks_clients =
            |access: &Self| access.tls.as_ref().is_some_and(TlsServer::checks_clients);
        [
            ("tls-cert-file", before.has_tls(), self.has_tls()),
            ("tls-client-ca-file", checks_clients(before), checks_clients(self)),
            ("users-file", before.has_logins(), self.has_logins()),
        ]
        .into_iter()
        .find_map(|(key, had, has)| (had && !has).then_some(key))
    }
}

/// The settings, as `[http]` and the agent's flags have them.
#[derive(PartialEq, Default)]
pub(crate) struct AccessFiles {
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) client_ca: Option<PathBuf>,
    pub(crate) users: Option<PathBuf>,
    pub(crate) allows_clear: bool,
}

impl AccessFiles {
    /// `E` is for a problem with the settings themselves, or with one of the files.
    pub(crate) fn read<E: From<Problem> + From<FileError>>(self) -> Result<Access, E> {
        let allows_clear = self.allows_clear;
        if self == (Self { allows_clear, ..Self::default() }) {
            return Ok(Access { allows_clear, ..Access::default() });
        }
        check_https_is_built()?;
        let tls = match (self.certificate, self.key, self.client_ca) {
            (Some(certificate), Some(key), client_ca) => {
                Some(read_tls(&IdentityFiles { certificate, key }, client_ca)?)
            }
            (None, None, None) => None,
            _ => {
                Err(Problem::new("TLS takes two files", "give `tls-cert-file` and `tls-key-file`"))?
            }
        };
        Ok(Access { tls, users: self.users.as_deref().map(Users::read).transpose()?, allows_clear })
    }
}

fn read_tls(files: &IdentityFiles, client_ca: Option<PathBuf>) -> Result<TlsServer, FileError> {
    let authorities = client_ca.as_deref().map(read_pem).transpose()?;
    TlsServer::with_client_ca(files.read()?, authorities.as_deref())
        .map_err(|error| FileError::new(client_ca.as_ref().unwrap_or(&files.certificate), error))
}
