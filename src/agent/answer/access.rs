//! Who may read and who may write.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;

use super::{RateLimit, Requester};
use crate::secure::{DeviceKey, Role};
use crate::wire::XteaKey;

const fn v4(a: u8, b: u8, prefix: u8) -> Network {
    Network(IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(a, b, 0, 0)), prefix))
}

const fn v6(first: u16, last: u16, prefix: u8) -> Network {
    Network(IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, last)), prefix))
}

pub(crate) const LOOPBACK: [Network; 2] = [v4(127, 0, 8), v6(0, 1, 128)];
const PRIVATE: [Network; 4] = [v4(10, 0, 8), v4(172, 16, 12), v4(192, 168, 16), v6(0xfc00, 0, 7)];
const LINK_LOCAL: [Network; 2] = [v4(169, 254, 16), v6(0xfe80, 0, 10)];

/// A set of addresses, written `10.0.0.0/8`, `fd00::/8` or as one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub(crate) IpNet);

/// Text that is no [`Network`].
#[derive(Debug, thiserror::Error)]
#[error("not an address or a network; write one such as 10.0.0.5 or 10.0.0.0/24")]
#[non_exhaustive]
pub struct NetworkError;

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        let single = || text.parse().map(|address: IpAddr| address.to_canonical().into());
        text.parse().or_else(|_| single()).map(Self).map_err(|_| NetworkError)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What an agent asks of a sender.
#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub(crate) readers: Vec<Network>,
    /// With `None`, loopback and whoever has a write key.
    pub(crate) writers: Option<Vec<Network>>,
    /// Who needs no key. With `None`, the agent is not keyed.
    pub(crate) clear_senders: Option<Vec<Network>>,
    pub(crate) rate_limit: RateLimit,
}

/// What a reload may change, besides the list.
#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
    pub(crate) device: Vec<DeviceKey>,
    pub(crate) xtea: Option<XteaKey>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            readers: [&LOOPBACK[..], &PRIVATE, &LINK_LOCAL].concat(),
            writers: None,
            clear_senders: None,
            rate_limit: RateLimit::DEFAULT,
        }
    }
}

/// Which entries a sender may write.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WriteRights {
    pub(crate) read_write: bool,
    pub(crate) local_write: bool,
}

impl Rules {
    pub(crate) fn may_read(&self, sender: IpAddr) -> bool {
        covers(&self.readers, sender)
    }

    pub(crate) fn may_use_clear(&self, sender: IpAddr) -> bool {
        self.clear_senders.as_ref().is_none_or(|networks| covers(networks, sender))
    }

    pub(crate) fn write_rights(&self, requester: Requester) -> WriteRights {
        let read_write = match (requester.role(), &self.writers) {
            (Some(Role::Read), _) => false,
            (_, Some(writers)) => covers(writers, requester.ip()),
            (Some(Role::Write), None) => true,
            (None, None) => covers(&LOOPBACK, requester.ip()),
        };
        WriteRights { read_write, local_write: requester.is_local() }
    }
}

fn covers(networks: &[Network], sender: IpAddr) -> bool {
    networks.iter().any(|network| network.0.contains(&sender))
}
