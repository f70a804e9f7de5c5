//! Who is asking.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// Rights, and the memory of repeated writes, hang on this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Requester {
    /// The sender of a datagram.
    Address(SocketAddr),
    /// The master that the agent has dialled at this address.
    Link(IpAddr),
}

impl Requester {
    pub(super) fn ip(self) -> IpAddr {
        match self {
            Self::Address(address) => address.ip(),
            Self::Link(ip) => ip,
        }
    }

    /// Whether it is a program on the device itself. A link to loopback is a tunnel to elsewhere.
    pub(super) fn is_local(self) -> bool {
        matches!(self, Self::Address(sender) if sender.ip().is_loopback())
    }
}

impl fmt::Display for Requester {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Link(ip) => ip.fmt(f),
        }
    }
}
