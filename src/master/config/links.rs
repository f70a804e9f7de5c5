//! Checks the tables that say how the master is reached and where it publishes: `[http]`, `[ulep]`,
//! `[iot]` and `[utp]`.

use std::num::{NonZeroU8, NonZeroU32};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use toml::Spanned;

use super::builder::parse_address;
use super::error::ConfigError;
use super::file::{FleetFile, HttpTable, IotTable, UlepTable, UtpTable};
use crate::http::{AccessFiles, ExternalUrl};
use crate::input::{Document, FileError, TopicKeys, UlepDialect, read_pem};
use crate::master::fleet::{HttpSettings, IotSettings, Links, UlepSettings, UtpSettings};
use crate::net::TlsServer;

/// Longer than the agent's default heartbeat (10 minutes), which may be all that an agent sends.
const ULEP_IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const IOT_KEEP_ALIVE: Duration = Duration::from_secs(60);
const IOT_BUFFER_SIZES: RangeInclusive<u16> = 128..=16384;
pub(crate) const UTP_PORT: u16 = 6060;
const UTP_QUEUE_SIZE: u32 = 100_000;
/// The broker allows 23 topic levels, and the device and entry names use two of them.
const UTP_PREFIX_LEVELS: usize = 21;

pub(super) fn read_http(document: &Document, file: &FleetFile) -> Result<HttpSettings, FileError> {
    Ok(check(document, &file.http, true, HttpTable::check)?.unwrap_or_default())
}

pub(super) fn read_links(document: &Document, file: &FleetFile) -> Result<Links, FileError> {
    let ulep = check(document, &file.ulep, cfg!(feature = "ulep"), UlepTable::check)?;
    let iot = check(document, &file.iot, cfg!(feature = "iot"), IotTable::check)?;
    let utp = check(document, &file.utp, cfg!(feature = "utp"), UtpTable::check)?;
    Ok(Links { ulep: ulep.map(Arc::new), iot, utp: utp.map(Arc::new) })
}

fn check<Table, Settings>(
    document: &Document,
    table: &Option<Spanned<Table>>,
    is_built: bool,
    check: fn(&Table, &Document) -> Result<Settings, ConfigError>,
) -> Result<Option<Settings>, FileError> {
    let Some(table) = table else { return Ok(None) };
    let settings = match is_built {
        true => check(table.get_ref(), document),
        false => Err(ConfigError::new(
            "this build lacks the link",
            "use one with the cargo feature of its name",
        )),
    };
    settings.map(Some).map_err(|error| error.at(document, table.span().start))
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

impl UlepTable {
    fn check(&self, document: &Document) -> Result<UlepSettings, ConfigError> {
        let usual = UlepDialect::default();
        let width =
            |bytes: Option<NonZeroU8>, usual| bytes.map_or(usual, |bytes| bytes.get().into());
        let dialect = UlepDialect {
            revision: self.revision,
            id_bytes: width(self.id_bytes, usual.id_bytes),
            key_bytes: width(self.key_bytes, usual.key_bytes),
            long_ping: self.long_ping,
        };
        if dialect.id_bytes > size_of::<u64>() {
            return Err(ConfigError::new("`id-bytes` is too large", "use 1 to 8"));
        }
        let levels = self.keep_alive_levels.as_ref();
        Ok(UlepSettings {
            listen: self.listen.0,
            key: dialect.read_key(&document.directory().join(&self.key_file))?,
            dialect,
            keep_alive_levels: levels.map(|levels| levels.iter().map(|period| period.0).collect()),
            idle_timeout: self.idle_timeout.map_or(ULEP_IDLE_TIMEOUT, |period| period.0),
        })
    }
}

impl IotTable {
    fn check(&self, document: &Document) -> Result<IotSettings, ConfigError> {
        if self.buffer_size.is_some_and(|size| !IOT_BUFFER_SIZES.contains(&size)) {
            let (least, most) = IOT_BUFFER_SIZES.into_inner();
            let remedy = format!("use {least} to {most}");
            return Err(ConfigError::new("`buffer-size` is out of range", remedy));
        }
        let tls = match (&self.tls_cert_file, &self.tls_key_file) {
            (Some(chain), Some(key)) => {
                let [chain, key] = [chain, key].map(|path| document.directory().join(path));
                let acceptor = TlsServer::new(&read_pem(&chain)?, &read_pem(&key)?);
                Some(acceptor.map_err(|error| FileError::new(&chain, error))?)
            }
            (None, None) => None,
            _ => {
                let remedy = "give `tls-cert-file` and `tls-key-file`";
                return Err(ConfigError::new("TLS takes two files", remedy));
            }
        };
        Ok(IotSettings {
            listen: self.listen.0,
            keep_alive: self.keep_alive.map_or(IOT_KEEP_ALIVE, |period| period.0),
            buffer_size: self.buffer_size,
            adopt_buffer_size: self.adopt_buffer_size,
            tls,
        })
    }
}

impl UtpTable {
    fn check(&self, document: &Document) -> Result<UtpSettings, ConfigError> {
        let broker = parse_address(&self.broker, UTP_PORT)
            .map_err(|problem| problem.prefixed("the broker "))?;
        let prefix = self.prefix.as_deref().unwrap_or("marathontp");
        let is_level = |level: &str| {
            !level.is_empty()
                && level.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        if !prefix.split('.').all(is_level) || prefix.split('.').count() > UTP_PREFIX_LEVELS {
            let remedy = format!(
                "use up to {UTP_PREFIX_LEVELS} words of letters, digits, - and _, joined by dots"
            );
            return Err(ConfigError::new(format!("`{prefix:.80}` cannot start a topic"), remedy));
        }
        let key_file = self.topic_key_file.as_ref().map(|path| document.directory().join(path));
        Ok(UtpSettings {
            broker,
            client_id_file: document.directory().join(&self.client_id_file),
            prefix: prefix.to_owned(),
            delivery: self.delivery,
            ttl: self.ttl.map(|period| period.0),
            keys: key_file.as_deref().map(TopicKeys::read).transpose()?,
            queue_size: self.queue_size.map_or(UTP_QUEUE_SIZE, NonZeroU32::get),
        })
    }
}
