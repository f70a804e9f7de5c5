//! The addresses that have been asked. Those with work lie together, and so stay in the cache.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::time::Instant;

use foldhash::HashMap;
use slab::Slab;

use super::id::{Id, PeerId};
use super::numbers::IdleNumbers;
use super::peer::{IdlePeer, Limits, Peer};
use crate::wire::TransactionNumber;

#[derive(Default)]
pub(super) struct Peers {
    active: Slab<Peer>,
    by_address: HashMap<SocketAddr, Record>,
    /// The empty queues of suspended peers, which spare each poll an allocation.
    spare_queues: Vec<VecDeque<Id>>,
}

enum Record {
    Active(PeerId),
    Idle(IdlePeer),
}

impl Peers {
    /// The id holds until the peer is [suspended](Self::suspend_if_idle).
    pub(super) fn activate(
        &mut self,
        now: Instant,
        address: SocketAddr,
        random: &mut fastrand::Rng,
    ) -> PeerId {
        let new = || Record::Idle(IdlePeer::new(IdleNumbers::starting_at(random.u16(..), now)));
        let record = self.by_address.entry(address).or_insert_with(new);
        let id = match *record {
            Record::Active(id) => id,
            Record::Idle(_) => PeerId(self.active.vacant_key()),
        };
        if let Record::Idle(idle) = std::mem::replace(record, Record::Active(id)) {
            let queue = self.spare_queues.pop().unwrap_or_default();
            self.active.insert(idle.resume(now, address, queue));
        }
        id
    }

    pub(super) fn suspend_if_idle(&mut self, now: Instant, id: PeerId) {
        if let Some(idle) = self[id].suspend(now) {
            let Peer { address, queue, .. } = self.active.remove(id.0);
            self.by_address.insert(address, Record::Idle(idle));
            self.spare_queues.push(queue);
        }
    }

    /// For an id that may be out of date.
    pub(super) fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.active.get_mut(id.0)
    }

    pub(super) fn active_at(&mut self, address: SocketAddr) -> Option<&mut Peer> {
        let &Record::Active(id) = self.by_address.get(&address)? else { return None };
        self.get_mut(id)
    }

    pub(super) fn may_own(
        &self,
        now: Instant,
        address: SocketAddr,
        number: TransactionNumber,
    ) -> bool {
        self.by_address.get(&address).is_some_and(|record| match record {
            &Record::Active(id) => self[id].may_own(now, number),
            Record::Idle(idle) => idle.may_own(now, number),
        })
    }

    /// Forgets the addresses that need no record any more.
    pub(super) fn prune(&mut self, now: Instant) {
        self.spare_queues.clear();
        self.by_address.retain(|_, record| match record {
            Record::Active(id) => {
                !self.active[id.0].age(now) || self.active.try_remove(id.0).is_none()
            }
            Record::Idle(idle) => !idle.age(now),
        });
    }

    pub(super) fn reset_limits(&mut self) {
        self.by_address.values_mut().for_each(|record| match record {
            Record::Active(id) => self.active[id.0].limits = Limits::NONE,
            Record::Idle(idle) => idle.reset_limits(),
        });
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.active.len().max(self.by_address.len())
    }

    #[cfg(test)]
    pub(super) fn queued(&self) -> usize {
        self.active.iter().map(|(_, peer)| peer.queue.len()).sum()
    }
}

impl Index<PeerId> for Peers {
    type Output = Peer;

    fn index(&self, id: PeerId) -> &Peer {
        &self.active[id.0]
    }
}

impl IndexMut<PeerId> for Peers {
    fn index_mut(&mut self, id: PeerId) -> &mut Peer {
        &mut self.active[id.0]
    }
}
