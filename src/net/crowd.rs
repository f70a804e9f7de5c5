//! A cap on connections under which the oldest gives way. Were the newest refused instead, a few
//! idle connections could lock everyone out.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

type Places = Arc<Mutex<BTreeMap<u64, oneshot::Sender<Infallible>>>>;

pub(crate) struct Crowd {
    capacity: usize,
    arrivals: u64,
    places: Places,
}

/// A place in a crowd, given up when dropped.
pub(crate) struct Place {
    arrival: u64,
    places: Places,
    lost: oneshot::Receiver<Infallible>,
}

impl Crowd {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, arrivals: 0, places: Places::default() }
    }

    pub(crate) fn join(&mut self) -> Place {
        let (held, lost) = oneshot::channel();
        let mut places = self.places.lock();
        if places.len() >= self.capacity {
            places.pop_first();
        }
        self.arrivals += 1;
        places.insert(self.arrivals, held);
        Place { arrival: self.arrivals, places: Arc::clone(&self.places), lost }
    }
}

impl Place {
    /// The outcome of `work`, or `None` if a newcomer takes this place first.
    pub(crate) async fn hold_during<T>(mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            outcome = work => Some(outcome),
            _ = &mut self.lost => None,
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.lock().remove(&self.arrival);
    }
}
