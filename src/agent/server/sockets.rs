//! The sockets that an agent answers on.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::agent::Error;
use crate::net::Socket;
use crate::wire::Version;

pub(super) fn open(
    inherited: Vec<UdpSocket>,
    addresses: &[SocketAddr],
) -> Result<Vec<Socket>, Error> {
    if inherited.is_empty() && addresses.is_empty() {
        let port = Version::V1_0.default_port();
        let v4 = listen((Ipv4Addr::UNSPECIFIED, port).into())?;
        return match listen((Ipv6Addr::UNSPECIFIED, port).into()) {
            Err(Error::Bind { cause, .. }) if lacks_ipv6(&cause) => Ok(vec![v4]),
            v6 => Ok(vec![v4, v6?]),
        };
    }
    let adopted: io::Result<Vec<_>> = inherited.into_iter().map(Socket::adopt).collect();
    let mut sockets = adopted.map_err(Error::Socket)?;
    let inherited_ports: Vec<_> = sockets.iter().map(|socket| socket.address().port()).collect();
    for &address in addresses {
        match listen(address) {
            Err(Error::Bind { cause, .. })
                if cause.kind() == io::ErrorKind::AddrInUse
                    && inherited_ports.contains(&address.port()) =>
            {
                tracing::info!("the socket unit's socket stands in for {address}");
            }
            socket => sockets.push(socket?),
        }
    }
    Ok(sockets)
}

fn lacks_ipv6(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EADDRNOTAVAIL))
}

fn listen(address: SocketAddr) -> Result<Socket, Error> {
    let socket = Socket::listen(address).map_err(|cause| Error::Bind { address, cause })?;
    if !socket.has_its_address() {
        tracing::warn!(
            "this host does not have the address {} yet; it is served once it appears",
            address.ip()
        );
    }
    Ok(socket)
}
