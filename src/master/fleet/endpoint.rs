//! How a device's values arrive: by polls, or over a link that it dials.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::loader::Fault;
use super::{Links, Profile, UlepSettings};
use crate::input::Secret;
use crate::net::Address;

/// A key is a part of it, so that a reload with another key ends the device's connection.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Polled(Address),
    Ulep { id: u64, key: Secret },
    Iot { key: Secret },
}

/// What a table or a row says about reaching its device. It must give exactly one way.
#[derive(Default)]
pub(super) struct Ways<'a> {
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
        ways: &Ways<'_>,
        profile: &Profile,
    ) -> Result<Endpoint, Fault> {
        const CHOICES: &str = "give it one of `address`, `ulep-id` and `iot-key-file`";
        match (ways.address, ways.ulep_id, ways.iot_key_file) {
            (Some(text), None, None) => {
                let address = Address::parse(text, Some(profile.settings.version.default_port()));
                Ok(Endpoint::Polled(
                    address.map_err(|error| format!("`{text:.80}` is no address: {error}"))?,
                ))
            }
            (None, Some(id), None) => self.by_ulep(name, id),
            (None, None, Some(key_file)) => self.by_iot(key_file),
            (None, None, None) => Err(format!("`{name}` has no address; {CHOICES}").into()),
            _ => Err(format!("`{name}` can be reached in several ways; {CHOICES}").into()),
        }
    }

    fn by_ulep(&mut self, name: &Arc<str>, id: u64) -> Result<Endpoint, Fault> {
        let ulep = self.ulep.as_ref().ok_or("nothing listens for ULEP; add a [ulep] table")?;
        let highest = u64::MAX >> (8 * (size_of::<u64>() - ulep.dialect.id_bytes));
        if !(1..=highest).contains(&id) {
            return Err(format!("the ULEP id {id} is out of range; use 1 to {highest}").into());
        }
        if let Some(other) = self.ulep_names.insert(id, Arc::clone(name)) {
            return Err(format!("`{other}` has the ULEP id {id} already; give each its own").into());
        }
        Ok(Endpoint::Ulep { id, key: ulep.key.clone() })
    }

    fn by_iot(&mut self, key_file: &Path) -> Result<Endpoint, Fault> {
        if !self.has_iot {
            return Err("nothing listens for IoT Protocol; add an [iot] table".into());
        }
        let key = match self.iot_keys.get(key_file) {
            Some(key) => key.clone(),
            None => Secret::read_word(&self.directory.join(key_file))?,
        };
        self.iot_keys.insert(key_file.to_owned(), key.clone());
        Ok(Endpoint::Iot { key })
    }
}
