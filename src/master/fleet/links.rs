//! The `[ulep]`, `[iot]` and `[utp]` tables.

use std::net::SocketAddr;
use std::num::{NonZeroU8, NonZeroU32};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::file::FleetFile;
use super::loader::Fault;
use crate::input::{
    Delivery, Document, FileError, Listen, Period, Secret, TopicKeys, UlepDialect, UlepRevision,
    read_pem,
};
use crate::net::{Address, TlsServer};

/// Longer than the heartbeat of an agent that says nothing else.
const ULEP_IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const IOT_KEEP_ALIVE: Duration = Duration::from_secs(60);
const IOT_BUFFER_SIZES: RangeInclusive<u16> = 128..=16384;
pub(crate) const UTP_PORT: u16 = 6060;
const UTP_QUEUE_SIZE: u32 = 100_000;
/// The broker takes 23 levels, and the device and the entry are two.
const UTP_PREFIX_LEVELS: usize = 21;

pub(crate) struct Links {
    pub(crate) ulep: Option<Arc<UlepSettings>>,
    pub(crate) iot: Option<IotSettings>,
    pub(crate) utp: Option<Arc<UtpSettings>>,
}

#[derive(Clone)]
pub(crate) struct UlepSettings {
    pub(crate) listen: SocketAddr,
    pub(crate) key: Secret,
    pub(crate) dialect: UlepDialect,
    /// The periods of levels 1, 2 and on. Without them, a level is so many seconds.
    pub(crate) keep_alive_levels: Option<Vec<Duration>>,
    pub(crate) idle_timeout: Duration,
}

#[derive(Clone)]
pub(crate) struct IotSettings {
    pub(crate) listen: SocketAddr,
    pub(crate) keep_alive: Duration,
    pub(crate) buffer_size: Option<u16>,
    pub(crate) adopt_buffer_size: bool,
    pub(crate) tls: Option<TlsServer>,
}

#[derive(PartialEq)]
pub(crate) struct UtpSettings {
    pub(crate) broker: Address,
    pub(crate) client_id_file: PathBuf,
    pub(crate) prefix: String,
    pub(crate) delivery: Delivery,
    pub(crate) ttl: Option<Duration>,
    pub(crate) keys: Option<TopicKeys>,
    pub(crate) queue_size: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a [ulep] table")]
pub(super) struct UlepTable {
    listen: Listen,
    key_file: PathBuf,
    #[serde(default)]
    revision: UlepRevision,
    idle_timeout: Option<Period>,
    keep_alive_levels: Option<Vec<Period>>,
    id_bytes: Option<NonZeroU8>,
    key_bytes: Option<NonZeroU8>,
    #[serde(default)]
    long_ping: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "an [iot] table")]
pub(super) struct IotTable {
    listen: Listen,
    keep_alive: Option<Period>,
    buffer_size: Option<u16>,
    #[serde(default)]
    adopt_buffer_size: bool,
    tls_cert_file: Option<PathBuf>,
    tls_key_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a [utp] table")]
pub(super) struct UtpTable {
    broker: String,
    client_id_file: PathBuf,
    prefix: Option<String>,
    #[serde(default)]
    delivery: Delivery,
    ttl: Option<Period>,
    topic_key_file: Option<PathBuf>,
    queue_size: Option<NonZeroU32>,
}

impl Links {
    pub(super) fn new(document: &Document, file: &FleetFile) -> Result<Self, FileError> {
        let ulep = check(document, &file.ulep, cfg!(feature = "ulep"), UlepTable::check)?;
        let iot = check(document, &file.iot, cfg!(feature = "iot"), IotTable::check)?;
        let utp = check(document, &file.utp, cfg!(feature = "utp"), UtpTable::check)?;
        Ok(Self { ulep: ulep.map(Arc::new), iot, utp: utp.map(Arc::new) })
    }

    /// Undoes the changes since `running` that a reload cannot make, and names them.
    pub(super) fn keep_sockets_of(&mut self, running: &Self) -> Vec<&'static str> {
        let ulep_address = |links: &Self| links.ulep.as_ref().map(|ulep| ulep.listen);
        let iot_address = |links: &Self| links.iot.as_ref().map(|iot| iot.listen);
        let mut changed = Vec::new();
        if ulep_address(self) != ulep_address(running) {
            changed.push("`listen` in [ulep]");
            match (&mut self.ulep, ulep_address(running)) {
                (Some(ulep), Some(address)) => Arc::make_mut(ulep).listen = address,
                (ulep, _) => ulep.clone_from(&running.ulep),
            }
        }
        if iot_address(self) != iot_address(running) {
            changed.push("`listen` in [iot]");
            match (&mut self.iot, iot_address(running)) {
                (Some(iot), Some(address)) => iot.listen = address,
                (iot, _) => iot.clone_from(&running.iot),
            }
        }
        if std::mem::replace(&mut self.utp, running.utp.clone()) != running.utp {
            changed.push("[utp]");
        }
        changed
    }
}

fn check<Table, Settings>(
    document: &Document,
    table: &Option<Spanned<Table>>,
    is_built: bool,
    check: fn(&Table, &Document) -> Result<Settings, Fault>,
) -> Result<Option<Settings>, FileError> {
    let Some(table) = table else { return Ok(None) };
    let settings = match is_built {
        true => check(table.get_ref(), document),
        false => {
            Err("this build lacks the link; use one with the cargo feature of its name".into())
        }
    };
    settings.map(Some).map_err(|fault| fault.at(document, table.span().start))
}

impl UlepTable {
    fn check(&self, document: &Document) -> Result<UlepSettings, Fault> {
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
            return Err("`id-bytes` is too large; use 1 to 8".into());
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
    fn check(&self, document: &Document) -> Result<IotSettings, Fault> {
        if self.buffer_size.is_some_and(|size| !IOT_BUFFER_SIZES.contains(&size)) {
            let (least, most) = IOT_BUFFER_SIZES.into_inner();
            return Err(format!("`buffer-size` is out of range; use {least} to {most}").into());
        }
        let tls = match (&self.tls_cert_file, &self.tls_key_file) {
            (Some(chain), Some(key)) => {
                let [chain, key] = [chain, key].map(|path| document.directory().join(path));
                let acceptor = TlsServer::new(&read_pem(&chain)?, &read_pem(&key)?);
                Some(acceptor.map_err(|error| FileError::new(&chain, error))?)
            }
            (None, None) => None,
            _ => return Err("TLS takes two files; give `tls-cert-file` and `tls-key-file`".into()),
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
    fn check(&self, document: &Document) -> Result<UtpSettings, Fault> {
        let broker = Address::parse(&self.broker, Some(UTP_PORT))
            .map_err(|error| format!("the broker `{:.80}` is no address: {error}", self.broker))?;
        let prefix = self.prefix.as_deref().unwrap_or("marathontp");
        let is_level = |level: &str| {
            !level.is_empty()
                && level.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        if !prefix.split('.').all(is_level) || prefix.split('.').count() > UTP_PREFIX_LEVELS {
            let remedy = format!(
                "use up to {UTP_PREFIX_LEVELS} words of letters, digits, - and _, joined by dots"
            );
            return Err(format!("`{prefix:.80}` cannot start a topic; {remedy}").into());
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
