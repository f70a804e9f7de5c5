//! What a fleet file still names, whatever else is wrong with it.

use std::collections::HashSet;

use toml::de::DeTable;

use super::loader::PollTarget;
use crate::client::Subnet;
use crate::input::Document;

pub(super) struct Mentions {
    devices: HashSet<String>,
    /// Each `file` and `url`, as it is written.
    inventories: HashSet<String>,
    networks: Vec<Subnet>,
}

impl Mentions {
    /// With the networks of `--poll`. A file that is blank or is not TOML says nothing.
    pub(super) fn read(document: &Document, poll: &[PollTarget]) -> Option<Self> {
        if document.text().trim().is_empty() || document.check_toml_size().is_err() {
            return None;
        }
        let file = DeTable::parse(document.text()).ok()?.into_inner();
        let texts = |array: &str, key: &'static str| {
            let tables = file.get(array).and_then(|tables| tables.get_ref().as_array());
            let values = tables.into_iter().flatten().filter_map(move |one| one.get_ref().get(key));
            values.filter_map(|value| value.get_ref().as_str().map(str::to_owned))
        };
        let polled = poll.iter().filter_map(|target| match target {
            PollTarget::Network { subnet, .. } => Some(*subnet),
            PollTarget::Device(_) => None,
        });
        let networks = texts("network", "cidr").filter_map(|cidr| cidr.parse().ok());
        Some(Self {
            devices: texts("device", "name").collect(),
            inventories: texts("inventory", "file").chain(texts("inventory", "url")).collect(),
            networks: networks.chain(polled).collect(),
        })
    }

    pub(super) fn has_device(&self, name: &str) -> bool {
        self.devices.contains(name)
    }

    pub(super) fn has_inventory(&self, source: &str) -> bool {
        self.inventories.contains(source)
    }

    pub(super) fn has_network(&self, subnet: Subnet) -> bool {
        self.networks.contains(&subnet)
    }
}
