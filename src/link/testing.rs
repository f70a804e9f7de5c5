//! Sessions on a virtual clock, with byte strings for a network.

use std::time::{Duration, Instant};

use super::session::{Ended, Session};

pub(super) struct Driven<S: Session> {
    pub(super) session: S,
    pub(super) now: Instant,
}

impl<S: Session> Driven<S> {
    /// `bytes` must be whole frames.
    pub(super) fn feed(&mut self, mut bytes: &[u8]) -> Result<Vec<S::Event>, Ended> {
        let mut events = Vec::new();
        while let before @ 1.. = bytes.len() {
            events.extend(self.session.handle_input(self.now, &mut bytes)?);
            assert!(bytes.len() < before, "a frame is cut short: {bytes:?}");
        }
        Ok(events)
    }

    /// Drains and returns all queued bytes, advancing the clock over any gaps between frames.
    pub(super) fn sent(&mut self) -> Vec<u8> {
        self.session.withdraw_stale(self.now);
        let (outgoing, mut sent) = (self.session.outgoing(), Vec::new());
        while !outgoing.is_empty() {
            self.now = outgoing.held_until(self.now).unwrap_or(self.now);
            let frame = outgoing.due(self.now).unwrap().to_vec();
            outgoing.advance(self.now, frame.len());
            sent.extend(frame);
        }
        sent
    }

    /// Advances the clock to the next deadline and fires it. Returns the seconds passed, rounded.
    pub(super) fn wait(&mut self) -> Result<u64, Ended> {
        let before = std::mem::replace(&mut self.now, self.session.deadline().unwrap());
        self.session.handle_timeout(self.now)?;
        Ok((self.now - before + Duration::from_millis(500)).as_secs())
    }
}
