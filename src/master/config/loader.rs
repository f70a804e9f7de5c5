//! Makes checked devices of tables and inventory rows.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use toml::Spanned;
use xxhash_rust::xxh3::xxh3_128;

use super::endpoints::{EndpointFields, Endpoints, parse_address};
use super::error::ConfigError;
use super::file::{DeviceTable, FleetFile, InventoryTable, LabelTable, NetworkTable, Overrides};
use super::limits::{MAX_DEVICES, MAX_NETWORKS, SIZE_LIMIT, too_many_devices};
use super::poll_target::PollTarget;
use super::profiles::Profiles;
use super::{inventory, labels};
use crate::client::Subnet;
use crate::input::{Document, FileError, check_device_name};
use crate::list::ExchangeList;
use crate::master::fleet::{Device, Endpoint, Labels, Links, Network, Networks, Profile, Shard};
use crate::net::Address;

const DEFAULT_SWEEP_PAUSE: Duration = Duration::from_secs(60);
const DEFAULT_FORGET_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) struct Loader {
    directory: PathBuf,
    shard: Shard,
    defaults: Overrides,
    default_labels: LabelTable,
    profiles: Profiles,
    endpoints: Endpoints,
    labels: HashSet<Arc<Labels>>,
    /// Hashes stand for the names, so that other shards' devices take little room.
    names: HashSet<u128>,
    devices: Vec<Device>,
    networks: Networks,
    /// The devices of `--poll`, with their names.
    still_to_poll: HashMap<Address, String>,
}

/// As in a [`Fleet`](crate::master::Fleet).
pub(super) struct Loaded {
    pub(super) devices: Vec<Device>,
    pub(super) networks: Networks,
    pub(super) ulep_names: HashMap<u64, Arc<str>>,
    pub(super) lists: HashMap<PathBuf, Arc<ExchangeList>>,
}

impl Loader {
    pub(super) fn new(
        document: &Document,
        file: &FleetFile,
        links: &Links,
        shard: Shard,
    ) -> Result<Self, FileError> {
        let mut loader = Self {
            directory: document.directory().to_owned(),
            shard,
            defaults: Overrides::default(),
            default_labels: LabelTable::new(),
            profiles: Profiles::new(document.directory()),
            endpoints: Endpoints::new(document.directory(), links),
            labels: HashSet::new(),
            names: HashSet::new(),
            devices: Vec::new(),
            networks: Networks::new(shard),
            still_to_poll: HashMap::new(),
        };
        if let Some(table) = &file.defaults {
            loader.defaults = table.get_ref().overrides();
            loader.default_labels.clone_from(&table.get_ref().labels);
            // Checked here, an error points here, and shows even if no device inherits it.
            let list = loader.profiles.list(&loader.defaults.list);
            let checked = list.and_then(|_| loader.labels(LabelTable::new()));
            checked.map_err(|error| error.at(document, table.span().start))?;
        }
        Ok(loader)
    }

    pub(super) fn add_table(
        &mut self,
        document: &Document,
        table: &Spanned<DeviceTable>,
    ) -> Result<(), FileError> {
        let (start, table) = (table.span().start, table.get_ref());
        let here = |error: ConfigError| error.at(document, start);
        let name = self
            .claim(table.name.get_ref())
            .map_err(|error| error.at(document, table.name.span().start))?;
        let (profile, list) = self.settle(table.overrides()).map_err(here)?;
        let fields = EndpointFields {
            address: table.address.as_ref().map(|address| address.get_ref().as_str()),
            ulep_id: table.ulep_id,
            iot_key_file: table.iot_key_file.as_deref(),
        };
        let at_address = table.address.as_ref().map_or(start, |address| address.span().start);
        let endpoint = self
            .endpoints
            .get(&name, &fields, &profile)
            .map_err(|error| error.at(document, at_address))?;
        self.add(name, endpoint, profile, list, table.labels.clone()).map_err(here)
    }

    pub(super) fn add_inventory(
        &mut self,
        document: &Document,
        table: &Spanned<InventoryTable>,
    ) -> Result<(), FileError> {
        let here = |error: ConfigError| error.at(document, table.span().start);
        let table = table.get_ref();
        let (profile, usual_list) = self.settle(table.overrides()).map_err(here)?;
        self.labels(table.labels.clone()).map_err(here)?;
        let sheet = Document::read(&self.directory.join(&table.file), SIZE_LIMIT)
            .map_err(|error| here(error.into()))?;
        self.add_rows(&sheet, &profile, &usual_list, &table.labels)
    }

    /// For an inventory that stands in for a fleet file.
    pub(super) fn add_lone_inventory(&mut self, sheet: &Document) -> Result<(), FileError> {
        let (profile, list) =
            self.settle(Overrides::default()).map_err(|error| error.at(sheet, 0))?;
        self.add_rows(sheet, &profile, &list, &LabelTable::new())
    }

    fn add_rows(
        &mut self,
        sheet: &Document,
        profile: &Arc<Profile>,
        usual_list: &Arc<ExchangeList>,
        labels: &LabelTable,
    ) -> Result<(), FileError> {
        inventory::read(sheet, |row| {
            let name = self.claim(row.name)?;
            let list = match row.list {
                Some(list) => self.profiles.list(&Some(list.into()))?,
                None => Arc::clone(usual_list),
            };
            let endpoint = self.endpoints.get(&name, &row.endpoint, profile)?;
            let labels = labels.clone().into_iter().chain(row.labels).collect();
            self.add(name, endpoint, Arc::clone(profile), list, labels)
        })
    }

    /// Networks come before all devices.
    pub(super) fn add_network_table(
        &mut self,
        document: &Document,
        table: &Spanned<NetworkTable>,
    ) -> Result<(), FileError> {
        let (start, table) = (table.span().start, table.get_ref());
        let subnet =
            table.cidr.get_ref().parse().map_err(|error| document.error(&table.cidr, error))?;
        let network = self.add_network(subnet, table.port, table.overrides(), table.labels.clone());
        let network = network.map_err(|error| error.at(document, start))?;
        network.every = table.every.map_or(network.every, |period| period.0);
        network.forget_after = table.forget_after.map_or(network.forget_after, |period| period.0);
        Ok(())
    }

    /// It comes after the file's networks and before its devices. A device is only noted here,
    /// since the file may turn out to have it.
    pub(super) fn add_poll_target(&mut self, target: &PollTarget) -> Result<(), ConfigError> {
        match target {
            &PollTarget::Network { subnet, port } => {
                self.add_network(subnet, port, Overrides::default(), LabelTable::new())?;
            }
            PollTarget::Device(text) => {
                let (profile, _) = self.settle(Overrides::default())?;
                let address = parse_address(text, profile.settings.version.default_port())?;
                self.still_to_poll.entry(address).or_insert_with(|| text.clone());
            }
        }
        Ok(())
    }

    /// Adds the devices of `--poll` that no table or row has turned out to have.
    pub(super) fn add_remaining_poll_targets(&mut self) -> Result<(), ConfigError> {
        for (address, name) in std::mem::take(&mut self.still_to_poll) {
            let (name, (profile, list)) = (self.claim(&name)?, self.settle(Overrides::default())?);
            self.add(name, Endpoint::Polled(address), profile, list, LabelTable::new())?;
        }
        Ok(())
    }

    fn add_network(
        &mut self,
        subnet: Subnet,
        port: Option<NonZeroU16>,
        overrides: Overrides,
        labels: LabelTable,
    ) -> Result<&mut Network, ConfigError> {
        let place = self.networks.all.len();
        if place == MAX_NETWORKS {
            let cause = format!("the fleet is over the limit of {MAX_NETWORKS} networks");
            return Err(ConfigError::new(cause, "join neighbouring ones"));
        }
        let (profile, list) = self.settle(overrides)?;
        let labels = self.labels(labels)?;
        labels::check_against(&labels, &list)?;
        self.networks.all.push(Network {
            subnet,
            port: port.map_or(profile.settings.version.default_port(), NonZeroU16::get),
            every: DEFAULT_SWEEP_PAUSE,
            forget_after: DEFAULT_FORGET_AFTER,
            labels: Arc::new(labels),
            profile,
            list,
        });
        Ok(&mut self.networks.all[place])
    }

    /// What a table's settings come to, with the defaults.
    fn settle(&mut self, own: Overrides) -> Result<(Arc<Profile>, Arc<ExchangeList>), ConfigError> {
        let overrides = own.or(&self.defaults);
        let list = self.profiles.list(&overrides.list)?;
        Ok((self.profiles.get(&overrides)?, list))
    }

    pub(super) fn finish(mut self) -> Loaded {
        self.devices.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        self.devices.shrink_to_fit();
        self.endpoints.ulep_names.retain(|_, name| self.shard.holds(name));
        Loaded {
            devices: self.devices,
            networks: self.networks,
            ulep_names: self.endpoints.ulep_names,
            lists: self.profiles.into_lists(),
        }
    }

    fn claim(&mut self, name: &str) -> Result<Arc<str>, ConfigError> {
        check_device_name(name)?;
        if self.names.len() == MAX_DEVICES {
            return Err(too_many_devices(&self.directory).into());
        }
        if !self.names.insert(xxh3_128(name.as_bytes())) {
            let cause = format!("another device is called `{name}` already");
            return Err(ConfigError::new(cause, "give each a name of its own"));
        }
        Ok(name.into())
    }

    fn labels(&self, own: LabelTable) -> Result<Labels, ConfigError> {
        Ok(labels::read(self.default_labels.clone().into_iter().chain(own).collect())?)
    }

    fn add(
        &mut self,
        name: Arc<str>,
        endpoint: Endpoint,
        profile: Arc<Profile>,
        list: Arc<ExchangeList>,
        labels: LabelTable,
    ) -> Result<(), ConfigError> {
        let labels = self.labels(labels)?;
        labels::check_against(&labels, &list)?;
        self.networks.reserve(&name, &endpoint);
        if let Endpoint::Polled(address) = &endpoint {
            self.still_to_poll.remove(address);
        }
        if self.shard.holds(&name) {
            let labels = self.labels.get(&labels).cloned().unwrap_or_else(|| Arc::new(labels));
            self.labels.insert(Arc::clone(&labels));
            self.devices.push(Device { name, labels, endpoint, profile, list });
        }
        Ok(())
    }
}
