//! Makes checked devices of tables and inventory rows.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use toml::Spanned;
use xxhash_rust::xxh3::xxh3_128;

use super::file::{Choices, DeviceTable, FleetFile, InventoryTable, LabelTable};
use super::labels::Labels;
use super::profile::Profiles;
use super::{
    Device, MAX_DEVICES, Profile, Reach, SIZE_LIMIT, Shard, device, inventory, too_many_devices,
};
use crate::input::{Document, FileError};
use crate::net::Address;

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

/// The ways to reach a device that its table or row gives, of which there must be one.
#[derive(Default)]
pub(super) struct Ways<'a> {
    pub(super) address: Option<&'a str>,
}

pub(super) struct Loader {
    directory: PathBuf,
    shard: Shard,
    defaults: (Choices, LabelTable),
    profiles: Profiles,
    labels: HashSet<Arc<Labels>>,
    /// Hashes stand for the names, so that other shards' devices take little room.
    names: HashSet<u128>,
    devices: Vec<Device>,
}

impl Loader {
    pub(super) fn new(
        document: &Document,
        file: &FleetFile,
        shard: Shard,
    ) -> Result<Self, FileError> {
        let mut loader = Self {
            directory: document.directory().to_owned(),
            shard,
            defaults: Default::default(),
            profiles: Profiles::new(document.directory()),
            labels: HashSet::new(),
            names: HashSet::new(),
            devices: Vec::new(),
        };
        if let Some(table) = &file.defaults {
            loader.defaults = (table.get_ref().choices(), table.get_ref().labels.clone());
            // Checked here, an error points here, and shows even if no device inherits it.
            let list = Choices { list: loader.defaults.0.list.clone(), ..Choices::default() };
            let checked = loader.profiles.get(&list).and_then(|_| loader.labels(LabelTable::new()));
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
        let profile = self.profiles.get(&table.choices().or(&self.defaults.0)).map_err(here)?;
        let ways =
            Ways { address: table.address.as_ref().map(|address| address.get_ref().as_str()) };
        let at_address = table.address.as_ref().map_or(start, |address| address.span().start);
        let reach =
            self.reach(&name, &ways, &profile).map_err(|fault| fault.at(document, at_address))?;
        self.add(name, reach, profile, table.labels.clone()).map_err(here)
    }

    pub(super) fn add_inventory(
        &mut self,
        document: &Document,
        table: &Spanned<InventoryTable>,
    ) -> Result<(), FileError> {
        let here = |fault: Fault| fault.at(document, table.span().start);
        let table = table.get_ref();
        let choices = table.choices().or(&self.defaults.0);
        let usual = self.profiles.get(&choices).map_err(here)?;
        self.labels(table.labels.clone()).map_err(here)?;
        let sheet = Document::read(&self.directory.join(&table.file), SIZE_LIMIT)
            .map_err(|error| here(error.into()))?;
        inventory::read(&sheet, |row| {
            let name = self.claim(row.name)?;
            let profile = match row.list {
                Some(list) => {
                    self.profiles.get(&Choices { list: Some(list.into()), ..choices.clone() })?
                }
                None => Arc::clone(&usual),
            };
            let reach = self.reach(&name, &row.ways, &profile)?;
            self.add(
                name,
                reach,
                profile,
                table.labels.clone().into_iter().chain(row.labels).collect(),
            )
        })
    }

    pub(super) fn finish(mut self) -> Vec<Device> {
        self.devices.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        self.devices.shrink_to_fit();
        self.devices
    }

    fn claim(&mut self, name: &str) -> Result<Arc<str>, Fault> {
        device::check_name(name)?;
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

    fn reach(
        &mut self,
        name: &Arc<str>,
        ways: &Ways<'_>,
        profile: &Profile,
    ) -> Result<Reach, Fault> {
        let Some(text) = ways.address else {
            return Err(format!("`{name}` has no address").into());
        };
        let address = Address::parse(text, Some(profile.settings.version.default_port()));
        Ok(Reach::Polled(address.map_err(|error| format!("`{text:.80}` is no address: {error}"))?))
    }

    fn labels(&self, own: LabelTable) -> Result<Labels, Fault> {
        Ok(Labels::new(self.defaults.1.clone().into_iter().chain(own).collect())?)
    }

    fn add(
        &mut self,
        name: Arc<str>,
        reach: Reach,
        profile: Arc<Profile>,
        labels: LabelTable,
    ) -> Result<(), Fault> {
        let labels = self.labels(labels)?;
        labels.check_against(&profile.list)?;
        if self.shard.holds(&name) {
            let labels = self.labels.get(&labels).cloned().unwrap_or_else(|| Arc::new(labels));
            self.labels.insert(Arc::clone(&labels));
            self.devices.push(Device { name, labels, reach, profile });
        }
        Ok(())
    }
}
