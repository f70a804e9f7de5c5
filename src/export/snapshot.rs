//! Caps the memory that slow readers can hold on to.
//!
//! A response in progress keeps the readings of its moment alive. Only a few may do so at once,
//! and none waits for another: the oldest is cut off instead.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const AT_ONCE: usize = 8;
/// With no place free, a snapshot this young is shared, so that a burst of readers cuts off none.
const SHARED_FOR: Duration = Duration::from_secs(1);

pub(super) struct Snapshots<T> {
    /// Oldest first.
    held: Mutex<VecDeque<Weak<Lease<T>>>>,
}

pub(super) struct Lease<T> {
    taken: Instant,
    snapshot: Mutex<Option<T>>,
}

impl<T> Snapshots<T> {
    pub(super) fn new() -> Self {
        Self { held: Mutex::default() }
    }

    pub(super) fn lease(&self, now: Instant, take: impl FnOnce() -> T) -> Arc<Lease<T>> {
        let mut held = self.held.lock();
        held.retain(|lease| lease.strong_count() > 0);
        if held.len() >= AT_ONCE {
            if let Some(newest) =
                held.back().and_then(Weak::upgrade).filter(|lease| now < lease.taken + SHARED_FOR)
            {
                return newest;
            }
            if let Some(oldest) = held.pop_front().and_then(|lease| lease.upgrade()) {
                oldest.snapshot.lock().take();
            }
        }
        let lease = Arc::new(Lease { taken: now, snapshot: Mutex::new(Some(take())) });
        held.push_back(Arc::downgrade(&lease));
        lease
    }
}

impl<T> Lease<T> {
    pub(super) fn read<R>(&self, read: impl FnOnce(&T) -> R) -> io::Result<R> {
        self.snapshot
            .lock()
            .as_ref()
            .map(read)
            .ok_or_else(|| io::Error::other("the reader was too slow"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_shares_the_newest_and_later_readers_cut_off_the_oldest() {
        let (snapshots, now) = (Snapshots::new(), Instant::now());
        let mut leases: Vec<_> =
            (0..=AT_ONCE).map(|number| snapshots.lease(now, || number)).collect();
        leases.push(snapshots.lease(now + SHARED_FOR, || 99));
        let read = [0, 1, AT_ONCE, AT_ONCE + 1].map(|at| leases[at].read(|&number| number).ok());
        assert_eq!(read, [None, Some(1), Some(AT_ONCE - 1), Some(99)]);
    }
}
