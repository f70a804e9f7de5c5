//! The sockets that carry transactions.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Instant;

use super::send_queue::{SendErrors, SendQueue};
use super::{TrafficClass, Transactions};
use crate::net::{self, Inbox, Socket};
use crate::wire::Version;

/// Port 50000 is in Linux's ephemeral range, and an agent on this host may want it.
const AGENT_PORTS: [u16; 2] = [Version::V1_0.default_port(), Version::V1_1.default_port()];
/// What a small datagram takes of a receive buffer, with a network card's usual 2 KiB frames.
const BUFFER_PER_DATAGRAM: usize = 2304;

/// The addresses to send from. Without one, the routing table decides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SourceAddresses {
    pub(crate) v4: Option<Ipv4Addr>,
    pub(crate) v6: Option<Ipv6Addr>,
    /// Without one, any free port.
    pub(crate) port: Option<NonZeroU16>,
}

pub(crate) struct Transport {
    sockets: Vec<Socket>,
    /// For each socket.
    queues: Vec<SendQueue>,
    turn: usize,
    inbox: Inbox,
}

impl Transport {
    /// One socket for each address family. It carries [live](TrafficClass::Live) traffic.
    pub(crate) fn open(sources: SourceAddresses) -> io::Result<Self> {
        let open = |source: IpAddr| {
            let opened = match sources.port {
                Some(port) => Socket::bind((source, port.get()).into()),
                None => Socket::ephemeral(source, &AGENT_PORTS),
            };
            opened.map_err(|cause| {
                let port = sources.port.map(|port| format!(", port {port}")).unwrap_or_default();
                io::Error::new(cause.kind(), format!("cannot send from {source}{port}: {cause}"))
            })
        };
        let mut sockets = vec![open(sources.v4.unwrap_or(Ipv4Addr::UNSPECIFIED).into())?];
        match open(sources.v6.unwrap_or(Ipv6Addr::UNSPECIFIED).into()) {
            // The host may have no IPv6.
            Err(error) if sources.v6.is_none() && error.kind() != io::ErrorKind::AddrInUse => {}
            socket => sockets.push(socket?),
        }
        let queues = sockets.iter().map(|_| SendQueue::new(TrafficClass::Live)).collect();
        Ok(Self { sockets, queues, turn: 0, inbox: Inbox::new() })
    }

    /// Gives probes send buffers of their own: datagrams for absent neighbours wait there for
    /// seconds. The port stays the same, since the vendor's devices may keep to the first they see.
    pub(crate) fn with_probe_sockets(mut self) -> io::Result<Self> {
        let added: Vec<_> =
            self.sockets.iter().map(Socket::on_same_port).collect::<io::Result<_>>()?;
        self.queues.extend(added.iter().map(|_| SendQueue::new(TrafficClass::Probe)));
        self.sockets.extend(added);
        Ok(self)
    }

    /// How many answers fit the receive buffer that the kernel granted.
    pub(crate) fn receive_capacity(&self) -> usize {
        self.sockets[0].options().recv_buffer_size().unwrap_or(0) / BUFFER_PER_DATAGRAM
    }

    pub(crate) fn transactions<Tag>(&self) -> Transactions<Tag> {
        Transactions::new(Instant::now(), self.receive_capacity(), fastrand::u64(..))
    }

    /// Sends all that `transactions` has to send now, or as much as the send buffers take.
    pub(crate) fn transmit<Tag>(
        &mut self,
        now: Instant,
        transactions: &mut Transactions<Tag>,
    ) -> SendErrors {
        let mut errors = SendErrors::default();
        while let Some(transmit) = transactions.poll_transmit(now) {
            let at = self.socket_for(transmit.address, transmit.class);
            self.queues[at].push(&transmit);
            if self.queues[at].is_full() {
                self.queues[at].flush(now, &self.sockets[at], transactions, &mut errors);
            }
        }
        for (queue, socket) in self.queues.iter_mut().zip(&self.sockets) {
            queue.flush(now, socket, transactions, &mut errors);
        }
        errors
    }

    /// Sends one datagram that belongs to no transaction, since many may answer it.
    pub(crate) fn broadcast(&self, address: SocketAddr, datagram: &[u8]) -> io::Result<()> {
        tracing::debug!("to   {address}: {}", datagram.escape_ascii());
        let socket = self.sockets[0].options();
        socket.set_broadcast(true)?;
        socket.send_to(datagram, &address.into()).map(drop)
    }

    /// The next batch of datagrams, or `None` if `deadline` comes first.
    pub(crate) async fn receive(
        &mut self,
        deadline: Option<Instant>,
    ) -> io::Result<Option<&Inbox>> {
        let receiving = net::receive(&mut self.sockets, &mut self.turn, &mut self.inbox);
        if net::receive_until(deadline, receiving).await.transpose()?.is_none() {
            return Ok(None);
        }
        if tracing::enabled!(tracing::Level::DEBUG) {
            for (route, datagram) in self.inbox.datagrams() {
                tracing::debug!("from {}: {}", route.peer, datagram.escape_ascii());
            }
        }
        Ok(Some(&self.inbox))
    }

    fn socket_for(&self, address: SocketAddr, class: TrafficClass) -> usize {
        let fitting = self.sockets.iter().zip(&self.queues).position(|(socket, queue)| {
            queue.class == class && socket.address().is_ipv6() == address.is_ipv6()
        });
        // Without IPv6, an IPv4 socket is the one to say that it cannot reach the address.
        fitting.unwrap_or(0)
    }
}
