//! Buffers for datagrams on their way in and out. They allocate only while they grow.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::SystemTime;

use arrayvec::ArrayVec;

/// Datagrams in one system call.
pub(crate) const BATCH: usize = 32;

/// Space for one datagram: a little more than the protocol allows, so that one cut short here is
/// still seen to be too long.
pub(super) const SLOT: usize = 8192 + 64;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    /// Never an IPv4-mapped address.
    pub(crate) peer: SocketAddr,
    /// The address that was asked, and so the one to answer from.
    pub(crate) local: Option<Local>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub(crate) address: IpAddr,
    /// 0 leaves the choice to the routing table.
    pub(super) interface: u32,
}

impl Local {
    /// Every interface may have a route to 169.254/16, so an answer to there must leave where the
    /// request came in. Other IPv4 answers may have to take another way back.
    pub(super) fn towards(self, peer: SocketAddr) -> Self {
        match peer {
            SocketAddr::V4(peer) if !peer.ip().is_link_local() => Self { interface: 0, ..self },
            _ => self,
        }
    }
}

impl From<SocketAddr> for Route {
    fn from(peer: SocketAddr) -> Self {
        Self { peer, local: None }
    }
}

/// What the kernel says of one datagram.
pub(super) struct Received {
    pub(super) route: Route,
    pub(super) length: usize,
    pub(super) arrived: Option<SystemTime>,
}

/// The last batch received.
pub(crate) struct Inbox {
    pub(super) slots: Vec<u8>,
    pub(super) received: ArrayVec<Received, BATCH>,
    /// How many datagrams the kernel threw away before this batch, since its buffer was full.
    pub(crate) kernel_drops: u32,
}

impl Inbox {
    pub(crate) fn new() -> Self {
        Self { slots: vec![0; BATCH * SLOT], received: ArrayVec::new(), kernel_drops: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.received.len()
    }

    pub(crate) fn datagrams(&self) -> impl Iterator<Item = (Route, &[u8])> {
        let slots = self.slots.chunks_exact(SLOT);
        self.received.iter().zip(slots).map(|(each, slot)| (each.route, &slot[..each.length]))
    }

    /// When each datagram reached the kernel, if its socket [notes that](super::Socket::note_arrivals).
    pub(crate) fn arrivals(&self) -> impl Iterator<Item = Option<SystemTime>> {
        self.received.iter().map(|each| each.arrived)
    }
}

/// Datagrams waiting to be sent.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(super) bytes: Vec<u8>,
    pub(super) queued: Vec<(Route, Range<usize>)>,
}

impl Outbox {
    pub(crate) fn len(&self) -> usize {
        self.queued.len()
    }

    /// Queues what `write` appends as one datagram, if it appends anything.
    pub(crate) fn push<T>(&mut self, route: Route, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let start = self.bytes.len();
        let outcome = write(&mut self.bytes);
        if self.bytes.len() > start {
            self.queued.push((route, start..self.bytes.len()));
        }
        outcome
    }
}
