//! Which of the devices that show one revision is asked for the catalog.
//!
//! The first is asked at once, and the others wait. Lest it be slow, one more is asked each second.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::wire::extension::Revision;

const PATIENCE: Duration = Duration::from_secs(1);
/// More than one, so that a long line of devices that all fail is soon through.
const TURNS_AFTER_FAILURE: usize = 2;

pub(crate) struct Turns<Waiter> {
    lines: HashMap<Revision, Line<Waiter>>,
    /// One for each line.
    timers: BTreeSet<(Instant, Revision)>,
    /// Those that need wait no longer.
    released: VecDeque<Waiter>,
}

struct Line<Waiter> {
    next_turn: Instant,
    waiting: VecDeque<Waiter>,
}

impl<Waiter> Turns<Waiter> {
    pub(crate) fn new() -> Self {
        Self { lines: HashMap::new(), timers: BTreeSet::new(), released: VecDeque::new() }
    }

    /// Whether it is `waiter`'s turn at once. If not, it is [released](Self::pop_released) later.
    pub(crate) fn join(&mut self, now: Instant, revision: Revision, waiter: Waiter) -> bool {
        let Some(line) = self.lines.get_mut(&revision) else {
            self.open(now, revision, VecDeque::new());
            return true;
        };
        line.waiting.push_back(waiter);
        false
    }

    /// Nobody needs to fetch `revision` any more.
    pub(crate) fn settle(&mut self, revision: Revision) {
        let waiting = self.close(revision);
        self.released.extend(waiting);
    }

    /// A fetch of `revision` has brought nothing.
    pub(crate) fn pass_on(&mut self, now: Instant, revision: Revision) {
        self.release(now, revision, TURNS_AFTER_FAILURE);
    }

    pub(crate) fn pop_released(&mut self, now: Instant) -> Option<Waiter> {
        while let Some(&(_, revision)) = self.timers.first().filter(|&&(at, _)| at <= now) {
            self.release(now, revision, 1);
        }
        self.released.pop_front()
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&mut Waiter) -> bool) {
        self.released.retain_mut(&mut keep);
        self.lines.values_mut().for_each(|line| line.waiting.retain_mut(&mut keep));
    }

    fn release(&mut self, now: Instant, revision: Revision, count: usize) {
        let mut waiting = self.close(revision);
        if !waiting.is_empty() {
            self.released.extend(waiting.drain(..count.min(waiting.len())));
            self.open(now, revision, waiting);
        }
    }

    fn open(&mut self, now: Instant, revision: Revision, waiting: VecDeque<Waiter>) {
        let next_turn = now + PATIENCE;
        self.timers.insert((next_turn, revision));
        self.lines.insert(revision, Line { next_turn, waiting });
    }

    fn close(&mut self, revision: Revision) -> VecDeque<Waiter> {
        let Some(line) = self.lines.remove(&revision) else { return VecDeque::new() };
        self.timers.remove(&(line.next_turn, revision));
        line.waiting
    }
}
