//! A fleet: which devices there are, and how to reach them.

mod catalog_limits;
mod device;
mod labels;
mod links;
mod networks;
mod shard;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use self::catalog_limits::{CatalogLimits, CatalogSize};
pub(crate) use self::device::{Device, Endpoint, Profile};
pub(crate) use self::labels::{Labels, replace_control, write_label, write_label_value};
pub(crate) use self::links::{IotSettings, Links, UlepSettings, UtpSettings};
pub(crate) use self::networks::{Network, Networks, Vacancy};
pub(crate) use self::shard::Shard;
use crate::client::SourceAddresses;
use crate::http::{Access, ExternalUrl};
use crate::input::Secret;
use crate::list::ExchangeList;

#[derive(Clone)]
pub(crate) struct Fleet {
    pub(crate) listen: SocketAddr,
    pub(crate) sources: SourceAddresses,
    pub(crate) write_token: Option<Secret>,
    pub(crate) http: HttpSettings,
    pub(crate) links: Links,
    pub(crate) catalog_limits: CatalogLimits,
    /// The name for each ULEP id.
    pub(crate) ulep_names: HashMap<u64, Arc<str>>,
    /// Every shard's, by the path or name that the file gives.
    pub(crate) lists: HashMap<PathBuf, Arc<ExchangeList>>,
    pub(crate) networks: Arc<Networks>,
    /// This shard's, by name.
    pub(crate) devices: Vec<Device>,
}

#[derive(Clone, Default)]
pub(crate) struct HttpSettings {
    pub(crate) access: Access,
    pub(crate) external_url: Option<ExternalUrl>,
}

impl Fleet {
    /// Takes the copy that `running` has of each unchanged list, so that what was made of it stays.
    pub(crate) fn share_lists_with(&mut self, running: &Self) {
        let mut copies = HashMap::new();
        for (path, list) in &mut self.lists {
            if let Some(copy) = running.lists.get(path).filter(|&copy| copy == list) {
                copies.insert(Arc::as_ptr(list), Arc::clone(copy));
                *list = Arc::clone(copy);
            }
        }
        for device in &mut self.devices {
            if let Some(copy) = copies.get(&Arc::as_ptr(&device.list)) {
                device.list = Arc::clone(copy);
            }
        }
    }

    /// Undoes the changes since `running` that a reload cannot make, and names them.
    pub(crate) fn keep_sockets_of(&mut self, running: &Self) -> Vec<&'static str> {
        let mut changed = self.links.keep_sockets_of(&running.links);
        if std::mem::replace(&mut self.listen, running.listen) != running.listen {
            changed.push("`listen`");
        }
        if std::mem::replace(&mut self.sources, running.sources) != running.sources {
            changed.push("`source-ipv4`, `source-ipv6` or `source-port`");
        }
        changed
    }
}
