//! Who is asking.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::secure::{Opened, Role};

/// Rights, and the memory of repeated writes, hang on this.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Requester {
    /// The sender of a datagram in clear.
    Address(SocketAddr),
    /// The holder of a key. Nothing vouches for the address.
    Keyed(SocketAddr, Opened),
    /// The master that the agent has dialled at this address.
    Link(IpAddr),
}

impl Requester {
    pub(super) fn ip(self) -> IpAddr {
        match self {
            Self::Address(address) | Self::Keyed(address, _) => address.ip(),
            Self::Link(ip) => ip,
        }
    }

    /// Whether it is a program on the device itself. A link to loopback is a tunnel to elsewhere,
    /// and so may a session be.
    pub(super) fn is_local(self) -> bool {
        matches!(self, Self::Address(sender) if sender.ip().is_loopback())
    }

    pub(super) fn session(self) -> Option<Opened> {
        match self {
            Self::Keyed(_, opened) => Some(opened),
            Self::Address(_) | Self::Link(_) => None,
        }
    }

    pub(super) fn role(self) -> Option<Role> {
        self.session().map(|opened| opened.role)
    }

    pub(super) fn is_replaying(self) -> bool {
        self.session().is_some_and(|opened| opened.is_replay)
    }
}

impl fmt::Display for Requester {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Keyed(address, Opened { role: Role::Read, .. }) => {
                write!(f, "{address} with a read-only key")
            }
            Self::Keyed(address, _) => write!(f, "{address} with a key"),
            Self::Link(ip) => ip.fmt(f),
        }
    }
}
