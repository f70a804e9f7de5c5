//! Where `discover` looks.

use std::io;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::str::FromStr;

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;

use crate::agent::Network;

/// A sweep covers 65,536 addresses at most.
const MAX_HOST_BITS: u8 = 16;

#[derive(Clone)]
pub(super) enum Target {
    Sweep(IpNet),
    Broadcast(Vec<Ipv4Addr>),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "broadcast" {
            let addresses: Vec<_> = getifaddrs()
                .map_err(|error| error.to_string())?
                .filter_map(broadcast_address)
                .collect();
            return if addresses.is_empty() {
                Err("no interface can broadcast".to_owned())
            } else {
                Ok(Self::Broadcast(addresses))
            };
        }
        let network = text.parse::<Network>().map_err(|error| error.to_string())?.0;
        match (network.max_prefix_len() - network.prefix_len(), network.addr()) {
            (0, IpAddr::V4(address)) if is_broadcast(address) => Ok(Self::Broadcast(vec![address])),
            (_, IpAddr::V6(address)) if address.is_unicast_link_local() => {
                Err("a link-local address needs its zone, which a sweep cannot take".to_owned())
            }
            (0..=MAX_HOST_BITS, _) => Ok(Self::Sweep(network.trunc())),
            _ => Err(format!(
                "that is over the limit of {} addresses; sweep it in parts",
                1 << MAX_HOST_BITS
            )),
        }
    }
}

fn broadcast_address(interface: InterfaceAddress) -> Option<Ipv4Addr> {
    let (address, mask) =
        (interface.address?.as_sockaddr_in()?.ip(), interface.netmask?.as_sockaddr_in()?.ip());
    interface
        .flags
        .contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_BROADCAST)
        .then_some(address | !mask)
}

/// The kernel knows: it lets no ordinary socket connect to one. Nothing is sent.
fn is_broadcast(address: Ipv4Addr) -> bool {
    let connected =
        UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).and_then(|socket| socket.connect((address, 9)));
    address.is_broadcast()
        || connected.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}
