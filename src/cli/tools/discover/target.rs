//! Where `discover` looks.

use std::io;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::str::FromStr;

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;

use crate::client::Subnet;

#[derive(Clone)]
pub(super) enum Target {
    Sweep(Subnet),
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
        let subnet = text.parse::<Subnet>().map_err(|error| error.to_string())?;
        Ok(match subnet.single() {
            Some(IpAddr::V4(address)) if is_broadcast(address) => Self::Broadcast(vec![address]),
            _ => Self::Sweep(subnet),
        })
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
