//! The networks in which the master looks for devices, and what a device that it finds is called.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::device::{Device, Endpoint, Profile};
use super::labels::Labels;
use super::shard::Shard;
use crate::client::Subnet;
use crate::list::ExchangeList;
use crate::net::Address;
use crate::wire::Version;

pub(crate) struct Network {
    pub(crate) subnet: Subnet,
    pub(crate) port: u16,
    /// From the end of one sweep to the start of the next.
    pub(crate) every: Duration,
    pub(crate) forget_after: Duration,
    pub(crate) labels: Arc<Labels>,
    pub(crate) profile: Arc<Profile>,
    pub(crate) list: Arc<ExchangeList>,
}

pub(crate) struct Networks {
    /// Where they overlap, the first has the address.
    pub(crate) all: Vec<Network>,
    shard: Shard,
    /// What the devices of all shards take that a found one could have.
    taken_names: HashSet<Arc<str>>,
    taken_addresses: HashSet<SocketAddr>,
    /// Of those devices, the host names that may stand for an address in a network.
    pub(crate) host_names: HashSet<Address>,
}

/// How a device at some address would join the fleet.
pub(crate) struct Vacancy<'a> {
    /// Its network's place in [`Networks::all`].
    pub(crate) place: usize,
    pub(crate) network: &'a Network,
    pub(crate) name: String,
    address: SocketAddr,
}

impl Networks {
    pub(crate) fn new(shard: Shard) -> Self {
        Self {
            all: Vec::new(),
            shard,
            taken_names: HashSet::new(),
            taken_addresses: HashSet::new(),
            host_names: HashSet::new(),
        }
    }

    /// Keeps found devices off the name and the address of one that the fleet names. All networks
    /// must be there by now.
    pub(crate) fn reserve(&mut self, name: &Arc<str>, endpoint: &Endpoint) {
        if self.all.is_empty() {
            return;
        }
        let named_ip =
            name.parse().or_else(|_| name.parse().map(|address: SocketAddr| address.ip()));
        if named_ip.is_ok_and(|ip| self.all.iter().any(|network| network.subnet.has_host(ip))) {
            self.taken_names.insert(Arc::clone(name));
        }
        match endpoint {
            Endpoint::Polled(Address::Ip(address)) if self.place_of(*address).is_some() => {
                self.taken_addresses.insert(*address);
            }
            Endpoint::Polled(host @ Address::Name(_, port))
                if self.all.iter().any(|network| network.port == *port) =>
            {
                self.host_names.insert(host.clone());
            }
            _ => {}
        }
    }

    /// `None` if the address is in no network, is a named device's, or is another shard's.
    ///
    /// The name follows from the address alone. So no device can choose its own, and shards know
    /// theirs before they ask.
    pub(crate) fn vacancy(&self, address: SocketAddr) -> Option<Vacancy<'_>> {
        let place = self.place_of(address).filter(|_| !self.taken_addresses.contains(&address))?;
        let short =
            (address.port() == Version::V1_0.default_port()).then(|| address.ip().to_string());
        let name = short
            .into_iter()
            .chain([address.to_string()])
            .find(|name| !self.taken_names.contains(&**name))?;
        self.shard.holds(&name).then(|| Vacancy { place, network: &self.all[place], name, address })
    }

    fn place_of(&self, address: SocketAddr) -> Option<usize> {
        self.all.iter().position(|network| {
            network.port == address.port() && network.subnet.has_host(address.ip())
        })
    }
}

impl Vacancy<'_> {
    pub(crate) fn into_device(self) -> Device {
        Device {
            name: self.name.into(),
            labels: Arc::clone(&self.network.labels),
            endpoint: Endpoint::Polled(Address::Ip(self.address)),
            profile: Arc::clone(&self.network.profile),
            list: Arc::clone(&self.network.list),
        }
    }
}
