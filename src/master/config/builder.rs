//! Makes a checked device of what a table, a row or a target says.

use std::path::Path;
use std::sync::Arc;

use super::endpoints::{EndpointFields, Endpoints};
use super::error::ConfigError;
use super::file::{DefaultsTable, LabelTable, Overrides};
use super::labels;
use super::profiles::Profiles;
use super::warnings::Warnings;
use crate::input::check_device_name;
use crate::list::{ExchangeList, advice};
use crate::master::fleet::{Device, Labels, Links, Profile};

/// It reads each list and key once, so only a reload picks up a change to one that is in use.
#[derive(Clone)]
pub(super) struct DeviceBuilder {
    defaults: Overrides,
    default_labels: LabelTable,
    pub(super) profiles: Profiles,
    endpoints: Endpoints,
    /// What was read for the fleet file's own tables.
    fixed: Option<Arc<(Profiles, Endpoints)>>,
    pub(super) warnings: Warnings,
}

/// What some settings come to, with the defaults.
#[derive(Clone)]
pub(super) struct Resolved {
    pub(super) profile: Arc<Profile>,
    pub(super) list: Arc<ExchangeList>,
}

impl DeviceBuilder {
    pub(super) fn new(directory: &Path, links: &Links) -> Self {
        Self {
            defaults: Overrides::default(),
            default_labels: LabelTable::new(),
            profiles: Profiles::new(directory),
            endpoints: Endpoints::new(directory, links),
            fixed: None,
            warnings: Warnings::default(),
        }
    }

    /// What is read from now on is for devices that may leave.
    pub(super) fn begin_inventories(&mut self) {
        self.fixed = Some(Arc::new((self.profiles.clone(), self.endpoints.clone())));
    }

    /// So that a device which is added again does not get a key that has since been replaced.
    pub(super) fn forget_unused<'a>(&mut self, listed: impl Iterator<Item = &'a Device> + Clone) {
        if let Some((profiles, endpoints)) = self.fixed.as_deref() {
            self.profiles.keep_only(profiles, listed.clone());
            self.endpoints.keep_only(endpoints, listed);
        }
    }

    /// Checks them too, so that an error shows even if no device inherits it.
    pub(super) fn set_defaults(&mut self, table: &DefaultsTable) -> Result<(), ConfigError> {
        self.defaults = table.overrides();
        self.default_labels.clone_from(&table.labels);
        self.profiles.list(&self.defaults.list)?;
        self.labels(LabelTable::new()).map(drop)
    }

    pub(super) fn resolve(&mut self, own: Overrides) -> Result<Resolved, ConfigError> {
        let overrides = own.or(&self.defaults);
        let list = self.profiles.list(&overrides.list)?;
        Ok(Resolved { profile: self.profiles.get(&overrides)?, list })
    }

    /// With the defaults'. Of two with one name, the later counts.
    pub(super) fn labels(
        &mut self,
        own: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Arc<Labels>, ConfigError> {
        let labels = labels::read(self.default_labels.clone().into_iter().chain(own).collect())?;
        for warning in labels.pairs().filter_map(|(name, _)| advice::on_label(name)) {
            self.warnings.add(warning);
        }
        Ok(Arc::new(labels))
    }

    /// As [`labels`](Self::labels), but none may be one that the series of `list` have.
    pub(super) fn labels_beside(
        &mut self,
        list: &ExchangeList,
        own: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Arc<Labels>, ConfigError> {
        let labels = self.labels(own)?;
        labels::check_against(&labels, list)?;
        Ok(labels)
    }

    pub(super) fn device(
        &mut self,
        name: &str,
        fields: &EndpointFields<'_>,
        Resolved { profile, list }: Resolved,
        labels: Arc<Labels>,
    ) -> Result<Device, ConfigError> {
        check_device_name(name)?;
        let endpoint = self.endpoints.get(name, fields, &profile)?;
        Ok(Device { name: name.into(), labels, endpoint, profile, list })
    }
}
