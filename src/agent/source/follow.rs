//! The whole lines of a stream, as they come.

use std::time::Duration;

use tokio::time::Instant;

use super::error::SourceError;
use super::lines::{LineBuffer, MAX_LINE, TooLong};
use crate::agent::io::{Io, Received, Stream};
use crate::list::{Baud, Resource};

/// Between reads, so that a flood waits in its pipe and does not keep the agent busy.
const PAUSE: Duration = Duration::from_millis(2);

pub(super) struct Follower {
    stream: Stream,
    chunk: Vec<u8>,
    lines: LineBuffer,
    timeout: Option<Duration>,
    next_read: Instant,
}

pub(super) enum Event {
    Lines(Vec<u8>),
    /// The stream goes on, but its values may have been missed.
    Lost(SourceError),
    Ended(SourceError),
}

impl Follower {
    pub(super) async fn open(
        io: &Io,
        resource: &Resource,
        baud: Option<Baud>,
        timeout: Option<Duration>,
    ) -> Result<Self, SourceError> {
        let stream = Stream::open(io, resource, baud).await?;
        let lines = LineBuffer::new(stream.may_start_in_mid_line());
        Ok(Self { stream, chunk: vec![0; MAX_LINE], lines, timeout, next_read: Instant::now() })
    }

    pub(super) async fn next(&mut self) -> Event {
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        tokio::time::timeout(timeout, self.next_lines())
            .await
            .unwrap_or_else(|_| Event::Ended(silent_for(timeout)))
    }

    /// Reads nothing for three times as long as the last lines took to pick from.
    pub(super) fn rest(&mut self, work: Duration) {
        self.next_read = self.next_read.max(Instant::now() + 3 * work);
    }

    pub(super) async fn close(self) {
        self.stream.close().await;
    }

    async fn next_lines(&mut self) -> Event {
        loop {
            tokio::time::sleep_until(self.next_read).await;
            let length = match self.stream.read(&mut self.chunk).await {
                Ok(Received::Bytes(length)) => length,
                Ok(Received::Break) => {
                    self.lines = LineBuffer::new(false);
                    continue;
                }
                Err(error) => return Event::Ended(error.into()),
            };
            self.next_read = Instant::now() + PAUSE;
            match self.lines.push(&self.chunk[..length]) {
                Ok(lines) if lines.is_empty() => {}
                Ok(lines) => return Event::Lines(lines),
                Err(TooLong) => {
                    let failure =
                        SourceError::new(format!("a line is longer than {} KiB", MAX_LINE >> 10));
                    return Event::Lost(failure.remedy("have it end each reading with a newline"));
                }
            }
        }
    }
}

pub(super) fn silent_for(time: Duration) -> SourceError {
    SourceError::new(format!("no whole line came in {}", humantime::format_duration(time)))
        .remedy("check `baud`; a command may hold its output back unless `stdbuf -oL` runs it")
}
