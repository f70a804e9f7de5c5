//! The device that stands at an agent's address until another is swapped in, and the key that it has.

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

use super::network::LONGEST_DELAY;
use super::timeline::any_millis;
use super::values::AgentId;
use crate::agent::Keys;
use crate::secure::FleetKey;

pub(super) const TIME_TO_LEAVE: Duration = Duration::from_secs(10);
/// A write is repeated for 50 s at most, and its last datagram then has to arrive.
const LONGEST_WRITE_IN_FLIGHT: Duration = Duration::from_secs(50).saturating_add(LONGEST_DELAY);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hardware {
    pub(super) agent: AgentId,
    /// How many devices had the address before.
    pub(super) number: u32,
    pub(super) model: Model,
    pub(super) catalog: CatalogSize,
}

/// The fleet's lists are all for pumps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Model {
    Pump,
    Vane,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CatalogSize {
    None,
    Usual,
    OverTheLimit,
}

impl AgentId {
    /// Only pumps with their entries in the lists' order stand there, so `catalog = false` is right for it.
    pub(super) const fn is_steady(self) -> bool {
        self.0 % 8 == 2 || self.0 % 8 == 3
    }
}

impl Hardware {
    pub(super) fn any(random: &mut Rng, agent: AgentId, number: u32) -> Self {
        let model = if agent.is_steady() || random.u8(..5) > 0 { Model::Pump } else { Model::Vane };
        let catalog = match random.u8(..10) {
            0..3 => CatalogSize::None,
            3 => CatalogSize::OverTheLimit,
            _ => CatalogSize::Usual,
        };
        Self { agent, number, model, catalog }
    }

    pub(super) fn serial(self) -> String {
        format!("agent-{}/{}", self.agent.0, self.number)
    }

    pub(super) const fn identifier(self) -> &'static str {
        match self.model {
            Model::Pump => "pump",
            Model::Vane => "vane",
        }
    }

    /// A pump without a catalog has nothing but its identifier to say where its entries are.
    pub(super) fn renumbers(self) -> bool {
        !self.agent.is_steady() && (self.catalog != CatalogSize::None || self.model == Model::Vane)
    }

    /// Whether each write to it names its run.
    fn binds_writes(self) -> bool {
        self.catalog != CatalogSize::None && !self.agent.is_steady()
    }

    /// Nothing in a plain write says whom it is for, so no master can keep one that is on its way from
    /// the next device to start at its address. Such a device takes longer to start than that way is.
    pub(super) fn time_to_start(
        self,
        random: &mut Rng,
        before: Self,
        has_write_under_way: bool,
    ) -> Duration {
        let least = match before == self {
            _ if !has_write_under_way || (self.binds_writes() && before.binds_writes()) => {
                Duration::ZERO
            }
            true if self.agent.is_keyed() => Duration::ZERO,
            true => LONGEST_DELAY,
            false => LONGEST_WRITE_IN_FLIGHT + TIME_TO_LEAVE,
        };
        let longest = if random.u8(..4) > 0 { 500 } else { 200_000 };
        least + any_millis(random, 1..longest)
    }
}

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
