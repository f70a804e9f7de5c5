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
    held: Mutex<VecDeque<Weak<Snapshot<T>>>>,
}

pub(super) struct Snapshot<T> {
    taken: Instant,
    content: Mutex<Option<T>>,
}

impl<T> Snapshots<T> {
    pub(super) fn new() -> Self {
        Self { held: Mutex::default() }
    }

    pub(super) fn take(&self, now: Instant, capture: impl FnOnce() -> T) -> Arc<Snapshot<T>> {
        let mut held = self.held.lock();
        held.retain(|snapshot| snapshot.strong_count() > 0);
        if held.len() >= AT_ONCE {
            if let Some(newest) = held
                .back()
                .and_then(Weak::upgrade)
                .filter(|snapshot| now < snapshot.taken + SHARED_FOR)
            {
                return newest;
            }
            if let Some(oldest) = held.pop_front().and_then(|snapshot| snapshot.upgrade()) {
                oldest.content.lock().take();
            }
        }
        let snapshot = Arc::new(Snapshot { taken: now, content: Mutex::new(Some(capture())) });
        held.push_back(Arc::downgrade(&snapshot));
        snapshot
    }
}

impl<T> Snapshot<T> {
    pub(super) fn read<R>(&self, read: impl FnOnce(&T) -> R) -> io::Result<R> {
        self.content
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
        let mut taken: Vec<_> =
            (0..=AT_ONCE).map(|number| snapshots.take(now, || number)).collect();
        taken.push(snapshots.take(now + SHARED_FOR, || 99));
        let read = [0, 1, AT_ONCE, AT_ONCE + 1].map(|at| taken[at].read(|&number| number).ok());
        assert_eq!(read, [None, Some(1), Some(AT_ONCE - 1), Some(99)]);
    }
}
