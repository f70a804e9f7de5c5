//! The whole lines of a stream, as they come.

use std::time::Duration;

use tokio::time::Instant;

use super::error::SourceError;
use super::lines::{Completed, LineBuffer, MAX_LINE};
use crate::agent::io::{Io, Received, Stream};
use crate::list::{Baud, Resource};

/// Between reads, so that a flood waits in its pipe and does not keep the agent busy.
const PAUSE: Duration = Duration::from_millis(2);

pub(super) struct Follower {
    stream: Stream,
    chunk: Vec<u8>,
    lines: LineBuffer,
    /// Lines that have not been handed on.
    completed: Vec<u8>,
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
        Ok(Self {
            stream,
            chunk: vec![0; MAX_LINE],
            lines,
            completed: Vec::new(),
            timeout,
            next_read: Instant::now(),
        })
    }

    pub(super) async fn next(&mut self) -> Event {
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        match tokio::time::timeout(timeout, self.next_lines()).await {
            Ok(event) => event,
            // Opened again, it might start in the middle of its writer's line.
            Err(_) if self.stream.is_fifo() => Event::Lost(silent_for(timeout)),
            Err(_) => Event::Ended(silent_for(timeout)),
        }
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
            if !self.completed.is_empty() {
                return Event::Lines(std::mem::take(&mut self.completed));
            }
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
            let Completed { lost, lines } = self.lines.push(&self.chunk[..length]);
            self.completed = lines;
            if let Some(lost) = lost {
                return Event::Lost(
                    SourceError::new(lost)
                        .remedy("have it send text, with a newline after each reading"),
                );
            }
        }
    }
}

pub(super) fn silent_for(time: Duration) -> SourceError {
    SourceError::new(format!("no whole line came in {}", humantime::format_duration(time)))
        .remedy("check `baud`; a command may hold its output back unless `stdbuf -oL` runs it")
}
