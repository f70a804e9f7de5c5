//! Which agents have keys, and which devices can get at them.

use std::sync::LazyLock;

use super::values::AgentId;
use crate::agent::Keys;
use crate::secure::FleetKey;

/// There is none in a build without keys.
pub(super) static FLEET_KEY: LazyLock<Option<FleetKey>> =
    LazyLock::new(|| FleetKey::generate().ok());

impl AgentId {
    pub(super) fn is_keyed(self) -> bool {
        FLEET_KEY.is_some() && self.0 % 2 == 1
    }

    pub(super) fn keys(self) -> Keys {
        let key = FLEET_KEY.as_ref().filter(|_| self.is_keyed());
        let device = key.iter().flat_map(|key| self.device_names().map(|name| key.device(&name)));
        Keys { device: device.collect(), xtea: None }
    }

    /// Whether it answers the master's device `name`.
    pub(super) fn admits(self, name: &str, has_key: bool) -> bool {
        has_key == self.is_keyed() && (!has_key || self.device_names().any(|own| own == name))
    }
}
