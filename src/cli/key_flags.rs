//! The flags with which a tool, or `simulate`, is given a key.

use std::path::PathBuf;

use super::failure::{Failure, Outcome};
use crate::input::parse_device_name;
use crate::secure::Key;
use crate::text::Printable;

#[derive(clap::Args)]
pub(super) struct KeyFlags {
    /// Use the key in this file: a device's, the fleet's or a read-only one
    #[arg(long, value_name = "FILE")]
    pub(super) key_file: Option<PathBuf>,
    /// With the fleet's key or a read-only one: the device's name
    #[arg(long, value_name = "NAME", requires = "key_file", value_parser = parse_device_name)]
    pub(super) device: Option<String>,
}

impl KeyFlags {
    /// It is a fleet's only if no device is named.
    pub(super) fn load(&self) -> Outcome<Option<Key>> {
        let Some(path) = &self.key_file else { return Ok(None) };
        Ok(Some(match (Key::load(path)?, &self.device) {
            (Key::Fleet(key), Some(name)) => Key::Device(key.device(name)),
            (Key::Device(key), Some(name)) if key.name() != name => {
                let (path, own) = (path.display(), Printable(key.name()));
                return Err(Failure::Usage(format!(
                    "{path} is the key of `{own}`, not of `{name}`"
                )));
            }
            (key, _) => key,
        }))
    }
}
