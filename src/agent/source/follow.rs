//! The whole lines of a stream, as they come.

use std::time::Duration;

use tokio::time::Instant;

use super::error::SourceError;
use super::lines::{Completed, LineBuffer, MAX_LINE};
use crate::agent::io::{Io, Received, SourceStream};
use crate::list::{Baud, Resource};

/// Between reads, so that a flood waits in its pipe and does not keep the agent busy.
const PAUSE: Duration = Duration::from_millis(2);

pub(super) struct Follower {
    stream: SourceStream,
    chunk: Vec<u8>,
    lines: LineBuffer,
    /// Lines that have not been handed on.
    completed: Vec<u8>,
    timeout: Option<Duration>,
    next_read: Instant,
}

pub(super) enum StreamEvent {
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
        let stream = SourceStream::open(io, resource, baud).await?;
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

    pub(super) async fn next(&mut self) -> StreamEvent {
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        match tokio::time::timeout(timeout, self.next_lines()).await {
            Ok(event) => event,
            // A FIFO stays open: opened again, it might start in the middle of its writer's line.
            Err(_) if self.stream.is_fifo() => StreamEvent::Lost(silent_for(timeout)),
            Err(_) => StreamEvent::Ended(silent_for(timeout)),
        }
    }

    /// Pauses for three times as long as picking took, so that a flood gets a quarter of a core at most.
    pub(super) fn rest(&mut self, work: Duration) {
        self.next_read = self.next_read.max(Instant::now() + 3 * work);
    }

    pub(super) async fn close(self) {
        self.stream.close().await;
    }

    async fn next_lines(&mut self) -> StreamEvent {
        loop {
            if !self.completed.is_empty() {
                return StreamEvent::Lines(std::mem::take(&mut self.completed));
            }
            tokio::time::sleep_until(self.next_read).await;
            let length = match self.stream.read(&mut self.chunk).await {
                Ok(Received::Bytes(length)) => length,
                Ok(Received::Break) => {
                    self.lines = LineBuffer::new(false);
                    continue;
                }
                Err(error) => return StreamEvent::Ended(error.into()),
            };
            self.next_read = Instant::now() + PAUSE;
            let Completed { lost, lines } = self.lines.push(&self.chunk[..length]);
            self.completed = lines;
            if let Some(lost) = lost {
                return StreamEvent::Lost(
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
