//! Collects the devices and networks of one shard.

use std::collections::HashMap;
use std::sync::Arc;

use super::claims::Claims;
use super::error::ConfigError;
use crate::input::FileError;
use crate::master::fleet::{Device, Fleet, Networks, Shard};
use crate::net::Address;

#[derive(Clone)]
pub(super) struct Members {
    pub(super) shard: Shard,
    devices: Vec<Device>,
    /// They come before all devices.
    pub(super) networks: Networks,
    /// The devices of `--poll` that no table or inventory has turned out to have.
    still_to_poll: HashMap<Address, Device>,
}

impl Members {
    pub(super) fn new(shard: Shard) -> Self {
        Self {
            shard,
            devices: Vec::new(),
            networks: Networks::new(shard),
            still_to_poll: HashMap::new(),
        }
    }

    /// Takes a device of any shard, once it has claimed its name. Gives it if it is this shard's.
    pub(super) fn add(&mut self, device: Device) -> Option<&mut Device> {
        self.networks.reserve(&device.name, &device.endpoint);
        if let Some(address) = device.address() {
            self.still_to_poll.remove(address);
        }
        self.shard.holds(&device.name).then(|| self.devices.push(device))?;
        self.devices.last_mut()
    }

    /// `device` joins at the end, unless another has its address by then.
    pub(super) fn add_unless_named(&mut self, device: Device) {
        if let Some(address) = device.address() {
            self.still_to_poll.entry(address.clone()).or_insert(device);
        }
    }

    pub(super) fn join(mut self, mut claims: Claims, fleet: &mut Fleet) -> Result<(), FileError> {
        for device in std::mem::take(&mut self.still_to_poll).into_values() {
            let claimed = claims.claim(&device);
            claimed
                .map_err(|clash| ConfigError::from(clash.problem(&device)).in_argument("--poll"))?;
            self.add(device);
        }
        self.devices.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        self.devices.shrink_to_fit();
        claims.ulep_names.retain(|_, name| self.shard.holds(name));
        fleet.devices = self.devices;
        fleet.networks = Arc::new(self.networks);
        fleet.ulep_names = claims.ulep_names;
        Ok(())
    }
}
