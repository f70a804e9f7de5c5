//! Checks how each device is reached.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::ConfigError;
use crate::input::{Problem, Secret};
use crate::master::fleet::{Endpoint, Links, Profile, UlepSettings};
use crate::net::Address;

/// What a table or a row says about reaching its device. It must give exactly one.
#[derive(Default)]
pub(super) struct EndpointFields<'a> {
    pub(super) address: Option<&'a str>,
    pub(super) ulep_id: Option<u64>,
    pub(super) iot_key_file: Option<&'a Path>,
}

pub(super) struct Endpoints {
    directory: PathBuf,
    ulep: Option<Arc<UlepSettings>>,
    has_iot: bool,
    pub(super) ulep_names: HashMap<u64, Arc<str>>,
    iot_keys: HashMap<PathBuf, Secret>,
}

impl Endpoints {
    pub(super) fn new(directory: &Path, links: &Links) -> Self {
        Self {
            directory: directory.to_owned(),
            ulep: links.ulep.clone(),
            has_iot: links.iot.is_some(),
            ulep_names: HashMap::new(),
            iot_keys: HashMap::new(),
        }
    }

    pub(super) fn get(
        &mut self,
        name: &Arc<str>,
        fields: &EndpointFields<'_>,
        profile: &Profile,
    ) -> Result<Endpoint, ConfigError> {
        const REMEDY: &str = "give it one of `address`, `ulep-id` and `iot-key-file`";
        match (fields.address, fields.ulep_id, fields.iot_key_file) {
            (Some(text), None, None) => {
                Ok(Endpoint::Polled(parse_address(text, profile.settings.version.default_port())?))
            }
            (None, Some(id), None) => self.by_ulep(name, id),
            (None, None, Some(key_file)) => self.by_iot(key_file),
            (None, None, None) => Err(ConfigError::new(format!("`{name}` has no address"), REMEDY)),
            _ => Err(ConfigError::new(format!("`{name}` can be reached in several ways"), REMEDY)),
        }
    }

    fn by_ulep(&mut self, name: &Arc<str>, id: u64) -> Result<Endpoint, ConfigError> {
        let Some(ulep) = &self.ulep else {
            return Err(ConfigError::new("nothing listens for ULEP", "add a [ulep] table"));
        };
        let highest = u64::MAX >> (8 * (size_of::<u64>() - ulep.dialect.id_bytes));
        if !(1..=highest).contains(&id) {
            let cause = format!("the ULEP id {id} is out of range");
            return Err(ConfigError::new(cause, format!("use 1 to {highest}")));
        }
        if let Some(other) = self.ulep_names.insert(id, Arc::clone(name)) {
            let cause = format!("`{other}` has the ULEP id {id} already");
            return Err(ConfigError::new(cause, "give each its own"));
        }
        Ok(Endpoint::Ulep { id, key: ulep.key.clone() })
    }

    fn by_iot(&mut self, key_file: &Path) -> Result<Endpoint, ConfigError> {
        if !self.has_iot {
            return Err(ConfigError::new("nothing listens for IoT Protocol", "add an [iot] table"));
        }
        let key = match self.iot_keys.get(key_file) {
            Some(key) => key.clone(),
            None => Secret::read_word(&self.directory.join(key_file))?,
        };
        self.iot_keys.insert(key_file.to_owned(), key.clone());
        Ok(Endpoint::Iot { key })
    }
}

pub(super) fn parse_address(text: &str, default_port: u16) -> Result<Address, Problem> {
    Address::parse(text, Some(default_port))
        .map_err(|error| Problem::without_remedy(format!("`{text:.80}` is no address: {error}")))
}
