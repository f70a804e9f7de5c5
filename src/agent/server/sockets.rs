//! The sockets that an agent answers on.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::agent::Error;
use crate::net::{Route, Socket};
use crate::wire::Version;

pub(super) struct Sockets {
    pub(super) all: Vec<Socket>,
    /// The addresses asked for, where an inherited socket may be bound to more.
    only: Option<Vec<SocketAddr>>,
}

impl Sockets {
    pub(super) fn open(
        inherited: Vec<UdpSocket>,
        addresses: Vec<SocketAddr>,
    ) -> Result<Self, Error> {
        if inherited.is_empty() && addresses.is_empty() {
            return Self::new(listen_everywhere()?, None);
        }
        let adopted: io::Result<Vec<_>> = inherited.into_iter().map(Socket::adopt).collect();
        let mut all = adopted.map_err(Error::Socket)?;
        let inherited_ports: Vec<_> = all.iter().map(|socket| socket.address().port()).collect();
        for &address in &addresses {
            match listen(address) {
                Err(Error::Bind { cause, .. })
                    if cause.kind() == io::ErrorKind::AddrInUse
                        && inherited_ports.contains(&address.port()) =>
                {
                    tracing::info!("the socket unit's socket stands in for {address}");
                }
                socket => all.push(socket?),
            }
        }
        let is_narrowed = !inherited_ports.is_empty() && !addresses.is_empty();
        Self::new(all, is_narrowed.then_some(addresses))
    }

    fn new(all: Vec<Socket>, only: Option<Vec<SocketAddr>>) -> Result<Self, Error> {
        all.iter().try_for_each(Socket::note_arrivals).map_err(Error::Socket)?;
        Ok(Self { all, only })
    }

    /// Whether a datagram came to an address that the agent was told to listen on.
    pub(super) fn serve(&self, route: &Route) -> bool {
        self.only.as_ref().is_none_or(|only| only.iter().any(|&address| covers(address, route)))
    }
}

fn covers(listened: SocketAddr, Route { peer, local }: &Route) -> bool {
    if listened.ip().is_unspecified() {
        return listened.is_ipv4() == peer.is_ipv4();
    }
    let is_in_zone = match (listened, peer) {
        (SocketAddr::V6(own), SocketAddr::V6(peer)) => {
            [0, peer.scope_id()].contains(&own.scope_id())
        }
        _ => true,
    };
    is_in_zone && local.is_some_and(|local| local.address == listened.ip())
}

fn listen_everywhere() -> Result<Vec<Socket>, Error> {
    let port = Version::V1_0.default_port();
    let v4 = listen((Ipv4Addr::UNSPECIFIED, port).into())?;
    match listen((Ipv6Addr::UNSPECIFIED, port).into()) {
        Err(Error::Bind { cause, .. }) if lacks_ipv6(&cause) => Ok(vec![v4]),
        v6 => Ok(vec![v4, v6?]),
    }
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
