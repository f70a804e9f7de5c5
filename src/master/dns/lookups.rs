//! Which name to look up next.
//!
//! Each lookup blocks a thread, for many seconds if its server is silent. A few run at once, but
//! one that has stalled makes way for the next, and names that failed last time wait apart.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::net::Address;

/// How many lookups may run that have not stalled.
const AT_ONCE: usize = 16;
const STALLED_AFTER: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    Normal,
    /// For a name whose last lookup failed.
    Retry,
}

impl Priority {
    const ALL: [Self; 2] = [Self::Normal, Self::Retry];

    const fn most_threads(self) -> usize {
        match self {
            Self::Normal => 256,
            Self::Retry => 64,
        }
    }
}

#[derive(Default)]
pub(super) struct Lookups {
    /// By priority.
    queues: [VecDeque<Address>; Priority::ALL.len()],
    /// Oldest first.
    running: Vec<Running>,
}

struct Running {
    address: Address,
    priority: Priority,
    started: Instant,
}

impl Lookups {
    pub(super) fn push(&mut self, address: Address, priority: Priority) {
        self.queues[priority as usize].push_back(address);
    }

    pub(super) fn start_next(&mut self, now: Instant) -> Option<Address> {
        let priority =
            self.next_priority().filter(|_| self.next_start().is_none_or(|at| at <= now))?;
        let address = self.queues[priority as usize].pop_front()?;
        self.running.push(Running { address: address.clone(), priority, started: now });
        Some(address)
    }

    pub(super) fn finish(&mut self, address: &Address) {
        if let Some(position) = self.running.iter().position(|lookup| lookup.address == *address) {
            self.running.remove(position);
        }
    }

    pub(super) fn running_since(&self, address: &Address) -> Option<Instant> {
        self.running.iter().find(|lookup| lookup.address == *address).map(|lookup| lookup.started)
    }

    /// Drops the queued names that `keep` turns down.
    pub(super) fn retain(&mut self, keep: impl Fn(&Address) -> bool) {
        self.queues.iter_mut().for_each(|queue| queue.retain(&keep));
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.next_priority().and_then(|_| self.next_start())
    }

    /// The first priority with both a name to look up and a thread to spare.
    fn next_priority(&self) -> Option<Priority> {
        let threads =
            |priority| self.running.iter().filter(|lookup| lookup.priority == priority).count();
        Priority::ALL.into_iter().find(|&priority| {
            !self.queues[priority as usize].is_empty()
                && threads(priority) < priority.most_threads()
        })
    }

    /// When enough of the running lookups will have stalled. `None` if few are running.
    fn next_start(&self) -> Option<Instant> {
        self.running.iter().nth_back(AT_ONCE - 1).map(|lookup| lookup.started + STALLED_AFTER)
    }
}
