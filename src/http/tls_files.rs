//! The files that TLS takes.

use std::path::PathBuf;

use crate::input::{FileError, Problem, read_pem};
use crate::net::Identity;

/// A certificate's file and its key's, which may be the same.
#[derive(Clone)]
pub(crate) struct IdentityFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

impl IdentityFiles {
    pub(super) fn read(&self) -> Result<Identity, FileError> {
        Identity::new(&read_pem(&self.certificate)?, &read_pem(&self.key)?)
            .map_err(|error| FileError::new(&self.certificate, error))
    }
}

pub(super) fn check_https_is_built() -> Result<(), Problem> {
    match cfg!(feature = "https") {
        true => Ok(()),
        false => Err(Problem::new(
            "this build has no TLS and no logins for HTTP",
            "use one with the cargo feature `https`",
        )),
    }
}
