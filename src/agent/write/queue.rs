//! Orders the writes that take time: each waits only for earlier ones to the same entries.

use std::collections::{HashMap, HashSet, VecDeque};

use crate::wire::Index;

const CAPACITY: usize = 256;
/// So that one stuck sink cannot take all the room.
const CAPACITY_PER_ENTRY: usize = 32;

pub(super) struct WriteQueue<Job> {
    waiting: VecDeque<(Claim, Job)>,
    /// How many waiting or running jobs there are in all, and for each entry.
    jobs: usize,
    load: HashMap<Index, usize>,
    running: HashSet<Index>,
    /// No job on these may start.
    paused: HashSet<Index>,
}

/// The entries that a job writes, each once.
#[derive(Debug, Default)]
pub(super) struct Claim(HashSet<Index>);

impl FromIterator<Index> for Claim {
    fn from_iter<I: IntoIterator<Item = Index>>(indices: I) -> Self {
        Self(indices.into_iter().collect())
    }
}

impl<Job> WriteQueue<Job> {
    pub(super) fn new() -> Self {
        Self {
            waiting: VecDeque::new(),
            jobs: 0,
            load: HashMap::new(),
            running: HashSet::new(),
            paused: HashSet::new(),
        }
    }

    /// Whether a write to `index` would overtake none.
    pub(super) fn is_idle(&self, index: Index) -> bool {
        !self.load.contains_key(&index)
    }

    /// Starts no job on these entries, until the next call.
    pub(super) fn pause(&mut self, entries: Claim) {
        self.paused = entries.0;
    }

    /// Whether the jobs that were running on the paused entries have ended.
    pub(super) fn is_paused(&self) -> bool {
        self.running.is_disjoint(&self.paused)
    }

    /// Gives the job back if there is no room for it.
    pub(super) fn push(&mut self, claim: Claim, job: Job) -> Result<(), Job> {
        let is_full = |index| self.load.get(index).is_some_and(|&load| load >= CAPACITY_PER_ENTRY);
        if self.jobs >= CAPACITY || claim.0.iter().any(is_full) {
            return Err(job);
        }
        self.jobs += 1;
        claim.0.iter().for_each(|&index| *self.load.entry(index).or_default() += 1);
        self.waiting.push_back((claim, job));
        Ok(())
    }

    /// A job that may start now. Its claim goes to [`finish`](Self::finish) afterwards.
    pub(super) fn next(&mut self) -> Option<(Claim, Job)> {
        let mut taken = &self.running | &self.paused;
        let ready = self.waiting.iter().position(|(claim, _)| {
            let is_free = claim.0.is_disjoint(&taken);
            taken.extend(&claim.0);
            is_free
        })?;
        self.waiting.remove(ready).inspect(|(claim, _)| self.running.extend(&claim.0))
    }

    pub(super) fn finish(&mut self, claim: Claim) {
        self.jobs -= 1;
        for index in claim.0 {
            self.running.remove(&index);
            self.load.entry(index).and_modify(|load| *load -= 1);
        }
        self.load.retain(|_, load| *load > 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(indices: &[u16]) -> Claim {
        indices.iter().copied().map(Index).collect()
    }

    #[test]
    fn a_job_waits_only_for_earlier_jobs_on_its_entries() {
        let mut queue = WriteQueue::new();
        for (job, indices) in [("a", &[1][..]), ("b", &[1, 2]), ("c", &[2]), ("d", &[3])] {
            queue.push(claim(indices), job).unwrap();
        }
        let (a, d) = (queue.next().unwrap(), queue.next().unwrap());
        assert_eq!((a.1, d.1, queue.next().is_none()), ("a", "d", true));
        queue.finish(a.0);
        let b = queue.next().unwrap();
        assert_eq!((b.1, queue.next().is_none()), ("b", true));
        queue.finish(b.0);
        assert_eq!(queue.next().unwrap().1, "c");
        assert!(queue.is_idle(Index(1)) && !queue.is_idle(Index(2)));
    }

    #[test]
    fn one_entry_cannot_fill_the_queue_and_all_together_can() {
        let mut queue = WriteQueue::new();
        assert_eq!(
            (0..100).filter(|_| queue.push(claim(&[1]), ()).is_ok()).count(),
            CAPACITY_PER_ENTRY
        );
        let others = (2..1000).filter(|&index| queue.push(claim(&[index]), ()).is_ok()).count();
        assert_eq!(others, CAPACITY - CAPACITY_PER_ENTRY);
    }
}
