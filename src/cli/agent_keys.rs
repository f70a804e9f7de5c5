//! The agent's flags for keys.

use std::path::PathBuf;

use super::failure::{Failure, Outcome};
use crate::agent::{Builder, Keys, Network};
use crate::input::read_xtea_key;
use crate::secure::DeviceKey;

/// The old and the new.
const MOST_KEYS: usize = 2;

#[derive(clap::Args)]
pub(super) struct AgentKeyFlags {
    /// Answer only those who have this device's key; give it twice to change keys by SIGHUP
    ///
    /// A file may be missing, as long as the other is there or --allow-clear is given.
    #[arg(long, value_name = "FILE", env = "MARATHONTP_KEY_FILE", value_delimiter = ',')]
    key_file: Vec<PathBuf>,
    /// Answer these senders without a key too; may be repeated [default: nobody]
    #[arg(long, value_name = "CIDR", env = "MARATHONTP_ALLOW_CLEAR", value_delimiter = ',')]
    #[arg(requires = "key_file")]
    allow_clear: Vec<Network>,
    /// Speak only protocol 1.1, enciphered with the key in this file
    #[arg(long, value_name = "FILE", env = "MARATHONTP_XTEA_KEY_FILE")]
    xtea_key_file: Option<PathBuf>,
}

impl AgentKeyFlags {
    pub(super) fn load(&self) -> Outcome<Keys> {
        if self.key_file.len() > MOST_KEYS {
            return Err(Failure::Usage(format!(
                "--key-file may be given {MOST_KEYS} times at most"
            )));
        }
        let (missing, present): (Vec<_>, Vec<_>) =
            self.key_file.iter().partition(|path| matches!(path.try_exists(), Ok(false)));
        if present.is_empty() && !missing.is_empty() && self.allow_clear.is_empty() {
            let paths: Vec<_> = missing.iter().map(|path| path.display().to_string()).collect();
            return Err(Failure::Usage(format!("there is no key file at {}", paths.join(" or "))));
        }
        let device = present.iter().map(DeviceKey::load).collect::<Result<Vec<_>, _>>()?;
        let xtea = self.xtea_key_file.as_deref().map(read_xtea_key).transpose()?;
        for (path, key) in present.iter().zip(&device) {
            tracing::info!("{} is a key for `{}`", path.display(), key.name());
        }
        if let Some(path) = missing.first().filter(|_| device.is_empty()) {
            tracing::warn!("{} is missing, so only --allow-clear lets anyone in", path.display());
        }
        Ok(Keys { device, xtea })
    }

    pub(super) fn apply(&self, builder: Builder, keys: Keys) -> Builder {
        match self.key_file.is_empty() {
            true => builder.keys(keys),
            false => builder.keys(keys).allow_clear(self.allow_clear.clone()),
        }
    }
}
