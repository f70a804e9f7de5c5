//! One end of a link, free of sockets and clocks: its trait, the frames that it has queued, and its
//! keep-alive.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::text::Printable;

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

    /// Removes queued frames that must no longer be sent, and returns whether there were any.
    /// Called before each write to the stream.
    fn withdraw_stale(&mut self, _now: Instant) -> bool {
        false
    }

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
    #[error("a write had no answer in {}", humantime::format_duration(*.0))]
    Unanswered(Duration),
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
            Self::Silent(_) | Self::Unanswered(_) => "silent",
            Self::BadFrame(_) => "bad_frame",
            Self::Refused(_) => "refused",
            Self::Replaced | Self::ListChanged => "replaced",
            Self::Io(_) => "error",
        }
    }
}

/// Input pauses at this many unsent frames, so a peer that never reads cannot use up memory.
const BACKLOG: usize = 32;

/// The send queue. Unless built with `packed`, each frame is written separately, because some peers
/// assume that one read returns exactly one frame.
#[derive(Default)]
pub(crate) struct Outgoing {
    frames: VecDeque<Vec<u8>>,
    /// New frames are appended to the last queued buffer while it is shorter than this.
    packed_to: usize,
    /// How many bytes of the first frame have been written.
    written: usize,
    /// The range in `frames` of the one revocable message, as long as none of it is written.
    revocable: Option<Range<usize>>,
    gap: Duration,
    quiet_until: Option<Instant>,
}

impl Outgoing {
    pub(super) fn with_gap(gap: Duration) -> Self {
        Self { gap, ..Self::default() }
    }

    /// A queue that coalesces small frames, as each would cost about 100 bytes of TCP overhead.
    pub(super) fn packed() -> Self {
        Self { packed_to: 1024, ..Self::default() }
    }

    pub(super) fn push(&mut self, frame: Vec<u8>) {
        let is_last_revocable =
            self.revocable.as_ref().is_some_and(|range| range.end == self.frames.len());
        match self.frames.back_mut() {
            Some(last) if last.len() < self.packed_to && !is_last_revocable => last.extend(frame),
            _ => self.frames.push_back(frame),
        }
    }

    /// Queues a message that [`revoke`](Self::revoke) can take back.
    pub(super) fn push_revocable(&mut self, frames: Vec<Vec<u8>>) {
        let start = self.frames.len();
        self.frames.extend(frames);
        self.revocable = Some(start..self.frames.len());
    }

    /// Removes the revocable message. `false` if there is none, or part of it has been written.
    pub(super) fn revoke(&mut self) -> bool {
        self.revocable.take().map(|range| self.frames.drain(range)).is_some()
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

    /// When the next frame may be written, if it is still waiting out the gap between frames.
    pub(super) fn held_until(&self, now: Instant) -> Option<Instant> {
        self.quiet_until.filter(|&until| until > now && !self.is_empty())
    }

    pub(super) fn advance(&mut self, now: Instant, written: usize) {
        self.written += written;
        self.revocable.take_if(|range| range.start == 0);
        if self.frames.front().is_some_and(|frame| self.written >= frame.len()) {
            self.frames.pop_front();
            self.revocable = self.revocable.take().map(|range| range.start - 1..range.end - 1);
            (self.written, self.quiet_until) = (0, Some(now + self.gap));
        }
    }
}

/// How long an answer may take. TCP over a satellite needs several seconds for a retransmit.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct KeepAlive {
    interval: Duration,
    probe_at: Instant,
    give_up_at: Option<Instant>,
}

impl KeepAlive {
    pub(super) fn new(now: Instant, interval: Duration) -> Self {
        Self { interval, probe_at: now + interval, give_up_at: None }
    }

    /// Restarts the probe interval. Some protocols do this on sending, others on receiving.
    pub(super) fn restart(&mut self, now: Instant) {
        self.probe_at = now + self.interval;
    }

    pub(super) fn expect_answer(&mut self, now: Instant) {
        self.give_up_at.get_or_insert(now + ANSWER_TIMEOUT);
    }

    /// Any frame shows that the peer is there.
    pub(super) fn frame_received(&mut self) {
        self.give_up_at = None;
    }

    pub(super) fn longest_silence(&self) -> Duration {
        self.interval + ANSWER_TIMEOUT
    }

    pub(super) fn deadline(&self) -> Instant {
        self.give_up_at.map_or(self.probe_at, |give_up_at| give_up_at.min(self.probe_at))
    }

    /// Whether to send a probe now.
    pub(super) fn is_probe_due(&mut self, now: Instant) -> Result<bool, Ended> {
        if self.give_up_at.is_some_and(|give_up_at| give_up_at <= now) {
            return Err(Ended::Silent(ANSWER_TIMEOUT));
        }
        let is_due = self.probe_at <= now;
        if is_due {
            self.restart(now);
            self.expect_answer(now);
        }
        Ok(is_due)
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
    fn a_message_is_revoked_alone_and_only_before_its_first_byte() {
        for (written, is_revoked, left) in [(0, true, "az"), (1, true, "z"), (2, false, "2z")] {
            let (mut outgoing, now) = (Outgoing::packed(), Instant::now());
            outgoing.push("a".into());
            outgoing.push_revocable(vec!["1".into(), "2".into()]);
            outgoing.push("z".into());
            (0..written).for_each(|_| outgoing.advance(now, 1));
            assert_eq!(outgoing.revoke(), is_revoked);
            assert_eq!(outgoing.frames.make_contiguous().concat(), left.as_bytes());
        }
    }

    #[test]
    fn only_packed_frames_share_a_write() {
        assert_eq!(writes(Outgoing::default(), 3), [100, 100, 100]);
        assert_eq!(writes(Outgoing::packed(), 13), [1100, 200]);
    }
}
