//! Makes checked devices of tables and inventory rows.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use toml::Spanned;
use xxhash_rust::xxh3::xxh3_128;

use super::endpoint::{Endpoints, Ways};
use super::file::{DeviceTable, FleetFile, InventoryTable, LabelTable, Overrides};
use super::labels::Labels;
use super::profile::Profiles;
use super::{
    Device, Endpoint, Links, MAX_DEVICES, Profile, SIZE_LIMIT, Shard, inventory, too_many_devices,
};
use crate::input::{Document, FileError, check_device_name};
use crate::list::ExchangeList;

/// What is wrong with a device.
pub(super) enum Fault {
    /// In its own table or row: the problem and, after a semicolon, the remedy.
    Here(String),
    /// In a file that it names.
    Elsewhere(FileError),
}

impl From<String> for Fault {
    fn from(problem: String) -> Self {
        Self::Here(problem)
    }
}

impl From<&str> for Fault {
    fn from(problem: &str) -> Self {
        Self::Here(problem.to_owned())
    }
}

impl From<FileError> for Fault {
    fn from(error: FileError) -> Self {
        Self::Elsewhere(error)
    }
}

impl Fault {
    pub(super) fn at(self, document: &Document, offset: usize) -> FileError {
        match self {
            Self::Here(message) => document.explain_at(offset, &message),
            Self::Elsewhere(error) => error.named_in(document.path(), document.line_at(offset).0),
        }
    }
}

pub(super) struct Loader {
    directory: PathBuf,
    shard: Shard,
    defaults: (Overrides, LabelTable),
    profiles: Profiles,
    endpoints: Endpoints,
    labels: HashSet<Arc<Labels>>,
    /// Hashes stand for the names, so that other shards' devices take little room.
    names: HashSet<u128>,
    devices: Vec<Device>,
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
            defaults: Default::default(),
            profiles: Profiles::new(document.directory()),
            endpoints: Endpoints::new(document.directory(), links),
            labels: HashSet::new(),
            names: HashSet::new(),
            devices: Vec::new(),
        };
        if let Some(table) = &file.defaults {
            loader.defaults = (table.get_ref().overrides(), table.get_ref().labels.clone());
            // Checked here, an error points here, and shows even if no device inherits it.
            let list = loader.profiles.list(&loader.defaults.0.list);
            let checked = list.and_then(|_| loader.labels(LabelTable::new()));
            checked.map_err(|fault| fault.at(document, table.span().start))?;
        }
        Ok(loader)
    }

    pub(super) fn add_table(
        &mut self,
        document: &Document,
        table: &Spanned<DeviceTable>,
    ) -> Result<(), FileError> {
        let (start, table) = (table.span().start, table.get_ref());
        let here = |fault: Fault| fault.at(document, start);
        let name = self
            .claim(table.name.get_ref())
            .map_err(|fault| fault.at(document, table.name.span().start))?;
        let overrides = table.overrides().or(&self.defaults.0);
        let list = self.profiles.list(&overrides.list).map_err(here)?;
        let profile = self.profiles.get(&overrides).map_err(here)?;
        let ways = Ways {
            address: table.address.as_ref().map(|address| address.get_ref().as_str()),
            ulep_id: table.ulep_id,
            iot_key_file: table.iot_key_file.as_deref(),
        };
        let at_address = table.address.as_ref().map_or(start, |address| address.span().start);
        let endpoint = self
            .endpoints
            .get(&name, &ways, &profile)
            .map_err(|fault| fault.at(document, at_address))?;
        self.add(name, endpoint, profile, list, table.labels.clone()).map_err(here)
    }

    pub(super) fn add_inventory(
        &mut self,
        document: &Document,
        table: &Spanned<InventoryTable>,
    ) -> Result<(), FileError> {
        let here = |fault: Fault| fault.at(document, table.span().start);
        let table = table.get_ref();
        let overrides = table.overrides().or(&self.defaults.0);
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
            let endpoint = self.endpoints.get(&name, &row.ways, &profile)?;
            self.add(
                name,
                endpoint,
                Arc::clone(&profile),
                list,
                table.labels.clone().into_iter().chain(row.labels).collect(),
            )
        })
    }

    /// The devices, and the name for each ULEP id.
    pub(super) fn finish(mut self) -> (Vec<Device>, HashMap<u64, Arc<str>>) {
        self.devices.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        self.devices.shrink_to_fit();
        self.endpoints.ulep_names.retain(|_, name| self.shard.holds(name));
        (self.devices, self.endpoints.ulep_names)
    }

    fn claim(&mut self, name: &str) -> Result<Arc<str>, Fault> {
        check_device_name(name)?;
        if self.names.len() == MAX_DEVICES {
            return Err(too_many_devices(&self.directory).into());
        }
        if !self.names.insert(xxh3_128(name.as_bytes())) {
            return Err(format!(
                "another device is called `{name}` already; give each a name of its own"
            )
            .into());
        }
        Ok(name.into())
    }

    fn labels(&self, own: LabelTable) -> Result<Labels, Fault> {
        Ok(Labels::new(self.defaults.1.clone().into_iter().chain(own).collect())?)
    }

    fn add(
        &mut self,
        name: Arc<str>,
        endpoint: Endpoint,
        profile: Arc<Profile>,
        list: Arc<ExchangeList>,
        labels: LabelTable,
    ) -> Result<(), Fault> {
        let labels = self.labels(labels)?;
        labels.check_against(&list)?;
        if self.shard.holds(&name) {
            let labels = self.labels.get(&labels).cloned().unwrap_or_else(|| Arc::new(labels));
            self.labels.insert(Arc::clone(&labels));
            self.devices.push(Device { name, labels, endpoint, profile, list });
        }
        Ok(())
    }
}
