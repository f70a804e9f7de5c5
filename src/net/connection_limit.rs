//! A cap on connections under which the oldest gives way. Were the newest refused instead, a few
//! idle connections could lock everyone out.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// By order of arrival.
type Slots = Arc<Mutex<BTreeMap<u64, oneshot::Sender<Infallible>>>>;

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
        let (held, lost) = oneshot::channel();
        let mut slots = self.slots.lock();
        if slots.len() >= self.capacity {
            slots.pop_first();
        }
        self.arrivals += 1;
        slots.insert(self.arrivals, held);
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
