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
    /// If networks overlap, an address belongs to the first that contains it.
    pub(crate) all: Vec<Network>,
    shard: Shard,
    /// Names and addresses of listed devices, in any shard, that a found one could clash with.
    taken_names: HashSet<Arc<str>>,
    taken_addresses: HashSet<SocketAddr>,
    /// The host names of listed devices that may resolve to an address in one of the networks.
    pub(crate) host_names: HashSet<Address>,
}

/// The network and name that a device found at `address` would get in the fleet.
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

    /// Reserves a listed device's name and address, so that no found device gets them. All networks
    /// must have been added first.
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

    /// Whether a scan of the network `self.all[place]` should probe `address`: only if a device
    /// found there could join the fleet.
    pub(crate) fn is_worth_asking(&self, place: usize, address: SocketAddr) -> bool {
        self.free_place_of(address) == Some(place)
            && (self.all[place].has_keys() || self.vacancy(address, None).is_some())
    }

    /// The network and name for a device found at `address`. `None` if the address is in no network
    /// or is a listed device's, or if the name is taken or belongs to another shard.
    ///
    /// In a keyed network the name is the one that the device's key proves; otherwise it is derived
    /// from the address. So no device can choose its own name.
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
