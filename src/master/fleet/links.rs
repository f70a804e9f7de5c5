//! The settings of the links that devices dial, and of the one to a broker.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::input::{Delivery, Secret, TopicKeys, UlepDialect};
use crate::net::{Address, TlsServer};

#[derive(Clone)]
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

impl Links {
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
