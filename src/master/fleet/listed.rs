//! A fleet as its files give it: settings and devices.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::device::Device;
use super::links::Links;
use super::networks::Networks;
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

/// In bytes, as a catalog's [size](crate::list::catalog::decode) is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CatalogLimits {
    pub(crate) each: usize,
    /// Equal catalogs count once.
    pub(crate) total: usize,
}

impl Default for CatalogLimits {
    fn default() -> Self {
        Self { each: 4 << 20, total: 1 << 30 }
    }
}

impl Fleet {
    /// Takes the copy that `running` has of each unchanged list, so that what was made of it stays.
    pub(super) fn share_lists_with(&mut self, running: &Self) {
        let mut copies = HashMap::new();
        for (path, list) in &mut self.lists {
            if let Some(copy) = running.lists.get(path).filter(|&copy| copy == list) {
                copies.insert(Arc::as_ptr(list), Arc::clone(copy));
                *list = Arc::clone(copy);
            }
        }
        let networks =
            Arc::make_mut(&mut self.networks).all.iter_mut().map(|network| &mut network.list);
        for list in self.devices.iter_mut().map(|device| &mut device.list).chain(networks) {
            if let Some(copy) = copies.get(&Arc::as_ptr(list)) {
                *list = Arc::clone(copy);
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
