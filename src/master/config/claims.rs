//! The names and ULEP ids that the devices of all shards have taken.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use xxhash_rust::xxh3::xxh3_128;

use super::limits::{MAX_DEVICES, device_limit};
use crate::input::Problem;
use crate::master::fleet::{Device, Endpoint};

/// Hashes stand for names and addresses, so that other shards' devices take little room.
#[derive(Clone, Default)]
pub(super) struct Claims {
    names: HashMap<u128, Option<AddressHash>>,
    pub(super) ulep_names: HashMap<u64, Arc<str>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct AddressHash(u64);

impl AddressHash {
    pub(super) fn of(device: &Device) -> Option<Self> {
        device.address().map(|address| Self(FixedState::default().hash_one(address)))
    }
}

/// Why a device cannot join.
pub(super) enum Clash {
    /// An earlier one has both its name and its address.
    Repeat,
    Name,
    UlepId {
        id: u64,
        holder: Arc<str>,
    },
    Full,
}

impl Claims {
    pub(super) fn claim(&mut self, device: &Device) -> Result<(), Clash> {
        let (name, address) = (xxh3_128(device.name.as_bytes()), AddressHash::of(device));
        match self.names.get(&name) {
            Some(&earlier) if address.is_some() && earlier == address => return Err(Clash::Repeat),
            Some(_) => return Err(Clash::Name),
            None if self.names.len() == MAX_DEVICES => return Err(Clash::Full),
            None => {}
        }
        if let Endpoint::Ulep { id, .. } = device.endpoint {
            if let Some(holder) = self.ulep_names.get(&id) {
                return Err(Clash::UlepId { id, holder: Arc::clone(holder) });
            }
            self.ulep_names.insert(id, Arc::clone(&device.name));
        }
        self.names.insert(name, address);
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.names.len()
    }

    pub(super) fn addresses(&self) -> HashSet<AddressHash> {
        self.names.values().flatten().copied().collect()
    }
}

impl Clash {
    pub(super) fn problem(&self, Device { name, .. }: &Device) -> Problem {
        match self {
            Self::Repeat | Self::Name => Problem::new(
                format!("another device is called `{name}` already"),
                "give each a name of its own",
            ),
            Self::UlepId { id, holder } => Problem::new(
                format!("`{holder}` has the ULEP id {id} already"),
                "give each its own",
            ),
            Self::Full => device_limit(),
        }
    }

    /// For an inventory, which goes on without `device`.
    pub(super) fn warning(&self, device: &Device) -> String {
        match self {
            Self::Repeat => format!("`{}` stands twice, and is polled once", device.name),
            _ => format!("a device is left out: {}", self.problem(device)),
        }
    }
}
