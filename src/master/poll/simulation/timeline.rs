//! What is yet to happen, in order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

pub(super) struct Timeline<Event> {
    /// Events of one instant keep the order in which they were added.
    events: BTreeMap<(Instant, u64), Event>,
    added: u64,
}

impl<Event> Timeline<Event> {
    pub(super) fn new() -> Self {
        Self { events: BTreeMap::new(), added: 0 }
    }

    pub(super) fn add(&mut self, at: Instant, event: Event) {
        self.added += 1;
        self.events.insert((at, self.added), event);
    }

    pub(super) fn next_at(&self) -> Option<Instant> {
        self.events.keys().next().map(|&(at, _)| at)
    }

    pub(super) fn pop_due(&mut self, now: Instant) -> Option<Event> {
        self.events.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}

pub(super) fn any_millis(random: &mut Rng, range: Range<u64>) -> Duration {
    Duration::from_micros(random.u64(range.start * 1000..range.end * 1000))
}
