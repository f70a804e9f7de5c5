//! The sockets that carry transactions.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use super::{LikelyCause, TrafficClass, Transactions};
use crate::net::{self, Inbox, Outbox, Socket};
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
}

pub(crate) struct Transport {
    sockets: Vec<Socket>,
    /// For each socket.
    outboxes: Vec<(TrafficClass, Outbox)>,
    turn: usize,
    inbox: Inbox,
}

impl Transport {
    /// Each of `classes` gets sockets of its own: datagrams for absent neighbours wait in the send
    /// buffer for seconds, and would leave no room there for the others.
    pub(crate) fn open(sources: SourceAddresses, classes: &[TrafficClass]) -> io::Result<Self> {
        let open = |source: IpAddr| {
            Socket::ephemeral(source, &AGENT_PORTS).map_err(|cause| {
                io::Error::new(cause.kind(), format!("cannot send from {source}: {cause}"))
            })
        };
        let (mut sockets, mut outboxes) = (Vec::new(), Vec::new());
        for &class in classes {
            sockets.push(open(sources.v4.unwrap_or(Ipv4Addr::UNSPECIFIED).into())?);
            match sources.v6 {
                Some(source) => sockets.push(open(source.into())?),
                // The host may have no IPv6.
                None => sockets.extend(open(Ipv6Addr::UNSPECIFIED.into())),
            }
            outboxes.resize_with(sockets.len(), || (class, Outbox::default()));
        }
        Ok(Self { sockets, outboxes, turn: 0, inbox: Inbox::new() })
    }

    /// How many answers fit the receive buffer that the kernel granted.
    pub(crate) fn receive_capacity(&self) -> usize {
        self.sockets[0].options().recv_buffer_size().unwrap_or(0) / BUFFER_PER_DATAGRAM
    }

    pub(crate) fn transactions<Tag>(&self) -> Transactions<Tag> {
        Transactions::new(Instant::now(), self.receive_capacity(), fastrand::u64(..))
    }

    /// Sends all that `transactions` has to send now.
    pub(crate) fn transmit<Tag>(&mut self, now: Instant, transactions: &mut Transactions<Tag>) {
        while let Some(transmit) = transactions.poll_transmit(now) {
            // This cannot fail: sizes, and keys against versions, are checked on their way in.
            let _ =
                self.queue(transmit.address, transmit.socket_class(), |out| transmit.write(out));
        }
        self.flush(|address, error| {
            transactions
                .note(address, LikelyCause::Unsendable(error.raw_os_error().unwrap_or(libc::EIO)));
        });
    }

    /// Sends one datagram that belongs to no transaction, since many may answer it.
    pub(crate) fn broadcast(&mut self, address: SocketAddr, datagram: &[u8]) -> io::Result<()> {
        self.sockets[0].options().set_broadcast(true)?;
        self.queue(address, TrafficClass::Live, |out| out.extend_from_slice(datagram));
        let mut outcome = Ok(());
        self.flush(|_, error| outcome = Err(error));
        outcome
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

    fn queue<T>(
        &mut self,
        address: SocketAddr,
        class: TrafficClass,
        write: impl FnOnce(&mut Vec<u8>) -> T,
    ) -> T {
        let mut channels = self.sockets.iter().zip(&self.outboxes);
        let fitting = channels.position(|(socket, outbox)| {
            outbox.0 == class && socket.address().is_ipv6() == address.is_ipv6()
        });
        // Without IPv6, an IPv4 socket is the one to say that it cannot reach the address.
        self.outboxes[fitting.unwrap_or(0)].1.push(address.into(), |out| {
            let start = out.len();
            let outcome = write(out);
            tracing::debug!("to   {address}: {}", out[start..].escape_ascii());
            outcome
        })
    }

    fn flush(&mut self, mut on_error: impl FnMut(SocketAddr, io::Error)) {
        for (socket, (_, outbox)) in self.sockets.iter().zip(&mut self.outboxes) {
            socket.send(outbox, &mut on_error);
        }
    }
}
