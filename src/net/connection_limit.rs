//! A cap on connections under which the oldest gives way. Were the newest refused instead, a few
//! idle connections could lock everyone out.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// By order of arrival.
type Slots = Arc<Mutex<BTreeMap<u64, Holder>>>;

struct Holder {
    peer: Option<IpAddr>,
    _held: oneshot::Sender<Infallible>,
}

pub(crate) struct ConnectionLimit {
    capacity: usize,
    arrivals: u64,
    slots: Slots,
}

/// A slot under a limit, given up when dropped.
pub(crate) struct ConnectionSlot {
    arrival: u64,
    slots: Slots,
    lost: oneshot::Receiver<Infallible>,
}

impl ConnectionLimit {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, arrivals: 0, slots: Slots::default() }
    }

    pub(crate) fn admit(&mut self) -> ConnectionSlot {
        self.admit_in_place_of(None, |slots| slots.keys().next().copied())
    }

    /// The oldest of the address with the most gives way, so that a flood ends only its own.
    pub(crate) fn admit_from(&mut self, peer: IpAddr) -> ConnectionSlot {
        self.admit_in_place_of(Some(peer), |slots| {
            let mut counts = BTreeMap::from([(Some(peer), 1)]);
            slots.values().for_each(|holder| *counts.entry(holder.peer).or_default() += 1);
            let newest_first = slots.iter().rev();
            newest_first.max_by_key(|(_, holder)| counts[&holder.peer]).map(|(&arrival, _)| arrival)
        })
    }

    fn admit_in_place_of(
        &mut self,
        peer: Option<IpAddr>,
        choose: impl FnOnce(&BTreeMap<u64, Holder>) -> Option<u64>,
    ) -> ConnectionSlot {
        let (held, lost) = oneshot::channel();
        let mut slots = self.slots.lock();
        if slots.len() >= self.capacity
            && let Some(arrival) = choose(&slots)
        {
            slots.remove(&arrival);
        }
        self.arrivals += 1;
        slots.insert(self.arrivals, Holder { peer, _held: held });
        ConnectionSlot { arrival: self.arrivals, slots: Arc::clone(&self.slots), lost }
    }
}

impl ConnectionSlot {
    /// The outcome of `work`, or `None` if a newcomer takes this slot first.
    pub(crate) async fn hold_during<T>(mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            outcome = work => Some(outcome),
            _ = &mut self.lost => None,
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.slots.lock().remove(&self.arrival);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_address_ends_only_its_own_connections() {
        let mut limit = ConnectionLimit::new(3);
        let _slots = [1, 2, 2, 2, 2, 3].map(|host| limit.admit_from([127, 0, 0, host].into()));
        assert_eq!(limit.slots.lock().keys().collect::<Vec<_>>(), [&1, &5, &6]);
    }
}
