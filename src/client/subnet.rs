//! A network that is small enough to sweep.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpAddrRange, IpNet};

const MAX_HOST_BITS: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subnet(IpNet);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SubnetError {
    #[error("not an address or a network; write one such as 10.0.0.5 or 10.0.0.0/24")]
    Malformed,
    #[error("a link-local address needs its zone, which a sweep cannot take")]
    LinkLocal,
    #[error("that is over the limit of {} addresses; sweep it in parts", 1 << MAX_HOST_BITS)]
    TooLarge,
}

impl Subnet {
    pub(crate) fn hosts(self) -> IpAddrRange {
        self.0.hosts()
    }

    /// Whether `ip` is one of its [`hosts`](Self::hosts).
    pub(crate) fn has_host(self, ip: IpAddr) -> bool {
        let has_broadcast = ip.is_ipv4() && self.0.prefix_len() < 31;
        self.0.contains(&ip)
            && !(has_broadcast && [self.0.network(), self.0.broadcast()].contains(&ip))
    }

    /// Its address, if it has only one.
    pub(crate) fn single(self) -> Option<IpAddr> {
        (self.0.prefix_len() == self.0.max_prefix_len()).then(|| self.0.addr())
    }
}

impl FromStr for Subnet {
    type Err = SubnetError;

    fn from_str(text: &str) -> Result<Self, SubnetError> {
        let single = |_| text.parse().map(|address: IpAddr| address.to_canonical().into());
        let network: IpNet = text.parse().or_else(single).map_err(|_| SubnetError::Malformed)?;
        match (network.max_prefix_len() - network.prefix_len(), network.addr()) {
            (_, IpAddr::V6(address)) if address.is_unicast_link_local() => {
                Err(SubnetError::LinkLocal)
            }
            (0..=MAX_HOST_BITS, _) => Ok(Self(network.trunc())),
            _ => Err(SubnetError::TooLarge),
        }
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
