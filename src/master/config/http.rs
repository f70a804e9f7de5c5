//! The `[http]` table.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::error::ConfigError;
use crate::http::{AccessFiles, ExternalUrl};
use crate::input::{Document, FileError};
use crate::master::fleet::HttpSettings;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "an [http] table")]
pub(super) struct HttpTable {
    tls_cert_file: Option<PathBuf>,
    tls_key_file: Option<PathBuf>,
    tls_client_ca_file: Option<PathBuf>,
    users_file: Option<PathBuf>,
    external_url: Option<String>,
    #[serde(default)]
    allow_clear: bool,
}

pub(super) fn read(
    document: &Document,
    table: Option<&Spanned<HttpTable>>,
) -> Result<HttpSettings, FileError> {
    let Some(table) = table else { return Ok(HttpSettings::default()) };
    table.get_ref().check(document).map_err(|error| error.at(document, table.span().start))
}

impl HttpTable {
    fn check(&self, document: &Document) -> Result<HttpSettings, ConfigError> {
        let beside = |path: &Option<PathBuf>| Some(document.directory().join(path.as_ref()?));
        let files = AccessFiles {
            certificate: beside(&self.tls_cert_file),
            key: beside(&self.tls_key_file),
            client_ca: beside(&self.tls_client_ca_file),
            users: beside(&self.users_file),
            allows_clear: self.allow_clear,
        };
        let external_url = self.external_url.as_deref().map(str::parse::<ExternalUrl>).transpose();
        Ok(HttpSettings {
            external_url: external_url.map_err(|problem| problem.prefixed("`external-url`: "))?,
            access: files.read::<ConfigError>()?,
        })
    }
}
