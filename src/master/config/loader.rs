//! Makes checked devices of tables and inventory rows.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use toml::Spanned;
use xxhash_rust::xxh3::xxh3_128;

use super::endpoints::{EndpointFields, Endpoints};
use super::error::ConfigError;
use super::file::{DeviceTable, FleetFile, InventoryTable, LabelTable, Overrides};
use super::limits::{MAX_DEVICES, SIZE_LIMIT, too_many_devices};
use super::profiles::Profiles;
use super::{inventory, labels};
use crate::input::{Document, FileError, check_device_name};
use crate::list::ExchangeList;
use crate::master::fleet::{Device, Endpoint, Labels, Links, Profile, Shard};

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
}

/// As in a [`Fleet`](crate::master::Fleet).
pub(super) struct Loaded {
    pub(super) devices: Vec<Device>,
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
        let overrides = table.overrides().or(&self.defaults);
        let list = self.profiles.list(&overrides.list).map_err(here)?;
        let profile = self.profiles.get(&overrides).map_err(here)?;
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
        let overrides = table.overrides().or(&self.defaults);
        let usual_list = self.profiles.list(&overrides.list).map_err(here)?;
        let profile = self.profiles.get(&overrides).map_err(here)?;
        self.labels(table.labels.clone()).map_err(here)?;
        let sheet = Document::read(&self.directory.join(&table.file), SIZE_LIMIT)
            .map_err(|error| here(error.into()))?;
        inventory::read(&sheet, |row| {
            let name = self.claim(row.name)?;
            let list = match row.list {
                Some(list) => self.profiles.list(&Some(list.into()))?,
                None => Arc::clone(&usual_list),
            };
            let endpoint = self.endpoints.get(&name, &row.endpoint, &profile)?;
            self.add(
                name,
                endpoint,
                Arc::clone(&profile),
                list,
                table.labels.clone().into_iter().chain(row.labels).collect(),
            )
        })
    }

    pub(super) fn finish(mut self) -> Loaded {
        self.devices.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        self.devices.shrink_to_fit();
        self.endpoints.ulep_names.retain(|_, name| self.shard.holds(name));
        Loaded {
            devices: self.devices,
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
        if self.shard.holds(&name) {
            let labels = self.labels.get(&labels).cloned().unwrap_or_else(|| Arc::new(labels));
            self.labels.insert(Arc::clone(&labels));
            self.devices.push(Device { name, labels, endpoint, profile, list });
        }
        Ok(())
    }
}
