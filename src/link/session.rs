//! One end of a link, free of sockets and clocks.

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use super::outgoing::Outgoing;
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

    /// Takes back what must no longer be sent, and says whether there was any. Called before each
    /// write to the stream.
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
