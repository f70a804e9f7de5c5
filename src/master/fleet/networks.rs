//! The networks in which the master looks for devices, and what a device that it finds is called.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::device::{Device, Endpoint, Labels, Profile, Shard};
use crate::client::Subnet;
use crate::list::ExchangeList;
use crate::net::Address;
use crate::wire::Version;

#[derive(Clone)]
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

#[derive(Clone)]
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
    pub(crate) network: &'a Network,
    pub(crate) name: String,
    address: SocketAddr,
}

impl Network {
    pub(crate) fn has_keys(&self) -> bool {
        self.profile.settings.key.is_some()
    }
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
        let ip = ip_in(name);
        if self.all.iter().any(|network| match network.has_keys() {
            true => self.shard.holds(name),
            false => ip.is_some_and(|ip| network.subnet.has_host(ip)),
        }) {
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

    /// Whether a sweep of the network at `place` should ask `address`.
    pub(crate) fn is_worth_asking(&self, place: usize, address: SocketAddr) -> bool {
        self.free_place_of(address) == Some(place)
            && (self.all[place].has_keys() || self.vacancy(address, None).is_some())
    }

    /// `None` if the address is in no network or is a named device's, or if the name is taken or is
    /// another shard's.
    ///
    /// With keys, the name is the one that the device has proved to be its own. Without, it follows
    /// from the address. So no device can choose it.
    pub(crate) fn vacancy(
        &self,
        address: SocketAddr,
        key_name: Option<&str>,
    ) -> Option<Vacancy<'_>> {
        let network = &self.all[self.free_place_of(address)?];
        let is_free = |name: &String| !self.taken_names.contains(name.as_str());
        let name = match (key_name, network.has_keys()) {
            (Some(name), true) if !self.is_for_a_device_in_clear(name) => {
                Some(name.to_owned()).filter(is_free)
            }
            (None, false) => {
                let has_usual_port = address.port() == Version::V1_0.default_port();
                let short = has_usual_port.then(|| address.ip().to_string());
                short.into_iter().chain([address.to_string()]).find(is_free)
            }
            _ => None,
        };
        name.filter(|name| self.shard.holds(name)).map(|name| Vacancy { network, name, address })
    }

    fn is_for_a_device_in_clear(&self, name: &str) -> bool {
        let mut clear = self.all.iter().filter(|network| !network.has_keys());
        ip_in(name).is_some_and(|ip| clear.any(|network| network.subnet.has_host(ip)))
    }

    fn free_place_of(&self, address: SocketAddr) -> Option<usize> {
        self.place_of(address).filter(|_| !self.taken_addresses.contains(&address))
    }

    fn place_of(&self, address: SocketAddr) -> Option<usize> {
        self.all.iter().position(|network| {
            network.port == address.port() && network.subnet.has_host(address.ip())
        })
    }
}

fn ip_in(name: &str) -> Option<IpAddr> {
    name.parse().or_else(|_| name.parse().map(|address: SocketAddr| address.ip())).ok()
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
