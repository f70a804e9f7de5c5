//! One end of a link, free of sockets and clocks.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use crate::text::Printable;

/// With this many frames unsent, input waits. A peer that never reads then costs no more memory.
const BACKLOG: usize = 32;

pub(crate) trait Session {
    type Event;

    /// Takes one frame off the front of `input`, if a whole one is there.
    fn handle_input(
        &mut self,
        now: Instant,
        input: &mut &[u8],
    ) -> Result<Option<Self::Event>, Ended>;

    /// When [`handle_timeout`](Self::handle_timeout) is due.
    fn deadline(&self) -> Option<Instant>;

    fn handle_timeout(&mut self, now: Instant) -> Result<(), Ended>;

    fn outgoing(&mut self) -> &mut Outgoing;

    /// Queues the protocol's frame for an orderly close, if it has one.
    fn queue_disconnect(&mut self) {}
}

/// Why a connection is over.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Ended {
    #[error("the other end closed the connection")]
    Closed,
    #[error("the other end disconnected")]
    Disconnected,
    #[error("nothing came for {}", humantime::format_duration(*.0))]
    Silent(Duration),
    #[error("a bad frame: {0}")]
    BadFrame(String),
    #[error("refused: {}", Printable(.0))]
    Refused(String),
    #[error("a later connection or a reload took its place")]
    Replaced,
    #[error("a reload has changed the list's entries")]
    ListChanged,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Ended {
    pub(super) fn bad_frame(cause: impl Display) -> Self {
        Self::BadFrame(cause.to_string())
    }

    /// The `reason` label of the metrics.
    pub(super) const fn label(&self) -> &'static str {
        match self {
            Self::Closed | Self::Disconnected => "closed",
            Self::Silent(_) => "silent",
            Self::BadFrame(_) => "bad_frame",
            Self::Refused(_) => "refused",
            Self::Replaced | Self::ListChanged => "replaced",
            Self::Io(_) => "error",
        }
    }
}

/// Frames to send. Unless packed, each gets a write of its own, as some peers take a read for a frame.
#[derive(Default)]
pub(crate) struct Outgoing {
    frames: VecDeque<Vec<u8>>,
    /// A write that is shorter than this takes the next frame along.
    packed_to: usize,
    /// Of the first frame.
    written: usize,
    gap: Duration,
    quiet_until: Option<Instant>,
}

impl Outgoing {
    pub(super) fn with_gap(gap: Duration) -> Self {
        Self { gap, ..Self::default() }
    }

    /// For frames of a few bytes, which would each pay for a hundred of TCP's.
    pub(super) fn packed() -> Self {
        Self { packed_to: 1024, ..Self::default() }
    }

    pub(super) fn push(&mut self, frame: Vec<u8>) {
        match self.frames.back_mut() {
            Some(last) if last.len() < self.packed_to => last.extend(frame),
            _ => self.frames.push_back(frame),
        }
    }

    /// Whether a frame pushed now goes out with the next write.
    pub(super) fn has_room(&self) -> bool {
        self.frames.front().is_none_or(|first| first.len() < self.packed_to)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub(super) fn is_congested(&self) -> bool {
        self.frames.len() >= BACKLOG
    }

    pub(super) fn holds(&self, frame: &[u8]) -> bool {
        self.frames.iter().any(|queued| queued == frame)
    }

    /// What may be written now.
    pub(super) fn due(&self, now: Instant) -> Option<&[u8]> {
        self.frames.front().filter(|_| self.held_until(now).is_none())?.get(self.written..)
    }

    /// The end of the gap that the next frame waits for.
    pub(super) fn held_until(&self, now: Instant) -> Option<Instant> {
        self.quiet_until.filter(|&until| until > now && !self.is_empty())
    }

    pub(super) fn advance(&mut self, now: Instant, written: usize) {
        self.written += written;
        if self.frames.front().is_some_and(|frame| self.written >= frame.len()) {
            self.frames.pop_front();
            (self.written, self.quiet_until) = (0, Some(now + self.gap));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn writes(mut outgoing: Outgoing, frames: usize) -> Vec<usize> {
        let now = Instant::now();
        (0..frames).for_each(|_| outgoing.push(vec![0; 100]));
        let next_write = || {
            let length = outgoing.due(now)?.len();
            outgoing.advance(now, length);
            Some(length)
        };
        std::iter::from_fn(next_write).collect()
    }

    #[test]
    fn only_packed_frames_share_a_write() {
        assert_eq!(writes(Outgoing::default(), 3), [100, 100, 100]);
        assert_eq!(writes(Outgoing::packed(), 13), [1100, 200]);
    }
}
