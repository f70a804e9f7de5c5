//! Drives a session with a real stream and timers.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncWriteExt, ReadBuf};
use tokio::time::Sleep;

use super::session::{Ended, Session};
use crate::net::Stream;

const READ_SIZE: usize = 4096;
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct Connection {
    stream: Stream,
    /// Received bytes. Freed once all are handled, since most connections are idle.
    input: Vec<u8>,
    handled: usize,
    is_flushed: bool,
    timer: Pin<Box<Sleep>>,
}

/// What happened on a connection.
pub(super) enum Activity<Event> {
    /// A frame arrived, with the event that it produced for the session's owner, if any.
    Received(Option<Event>),
    /// Bytes moved or time passed.
    Progressed,
}

impl Connection {
    pub(super) fn new(stream: Stream) -> Self {
        let timer = Box::pin(tokio::time::sleep(Duration::ZERO));
        Self { stream, input: Vec::new(), handled: 0, is_flushed: true, timer }
    }

    /// Advances the session by one frame, read, write or timeout. Cancel-safe.
    pub(super) async fn drive<S: Session>(
        &mut self,
        session: &mut S,
    ) -> Result<Activity<S::Event>, Ended> {
        tokio::task::coop::consume_budget().await;
        poll_fn(|context| self.poll_drive(context, session)).await
    }

    pub(super) async fn next_event<S: Session>(
        &mut self,
        session: &mut S,
    ) -> Result<S::Event, Ended> {
        loop {
            if let Activity::Received(Some(event)) = self.drive(session).await? {
                return Ok(event);
            }
        }
    }

    /// Flushes the queue and any disconnect frame, then closes. Waits `CLOSE_TIMEOUT` at most.
    pub(super) async fn close(mut self, session: &mut impl Session) {
        session.queue_disconnect();
        let outgoing = session.outgoing();
        let flush = async {
            while !outgoing.is_empty() {
                let now = Instant::now();
                match outgoing.due(now) {
                    Some(bytes) => {
                        self.stream.write_all(bytes).await?;
                        outgoing.advance(now, bytes.len());
                    }
                    None => sleep_until(outgoing.held_until(now)).await,
                }
            }
            self.stream.shutdown().await
        };
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, flush).await;
    }

    /// Handles buffered frames first, so that their answers can share a write. Timeouts come last,
    /// so that a process that has stalled first reads what arrived in the meantime.
    fn poll_drive<S: Session>(
        &mut self,
        context: &mut Context<'_>,
        session: &mut S,
    ) -> Poll<Result<Activity<S::Event>, Ended>> {
        let now = Instant::now();
        if session.withdraw_stale(now) {
            return Poll::Ready(Ok(Activity::Progressed));
        }
        let takes_input = !session.outgoing().is_congested();
        if takes_input {
            let mut rest = &self.input[self.handled..];
            let event = session.handle_input(now, &mut rest)?;
            let handled = self.input.len() - rest.len();
            if std::mem::replace(&mut self.handled, handled) < handled {
                return Poll::Ready(Ok(Activity::Received(event)));
            }
        }
        if self.poll_write(context, now, session)?.is_ready()
            || takes_input && self.poll_read(context)?.is_ready()
        {
            return Poll::Ready(Ok(Activity::Progressed));
        }
        let deadline = session.deadline();
        if deadline.is_some_and(|deadline| deadline <= now) {
            return Poll::Ready(session.handle_timeout(now).map(|()| Activity::Progressed));
        }
        let Some(wake) = deadline.into_iter().chain(session.outgoing().held_until(now)).min()
        else {
            return Poll::Pending;
        };
        self.timer.as_mut().reset(wake.into());
        self.timer.as_mut().poll(context).map(|()| Ok(Activity::Progressed))
    }

    fn poll_write(
        &mut self,
        context: &mut Context<'_>,
        now: Instant,
        session: &mut impl Session,
    ) -> Poll<io::Result<()>> {
        if !self.is_flushed {
            ready!(self.stream.as_mut().poll_flush(context))?;
            self.is_flushed = true;
        }
        let Some(bytes) = session.outgoing().due(now) else { return Poll::Pending };
        let written = ready!(self.stream.as_mut().poll_write(context, bytes))?;
        session.outgoing().advance(now, written);
        self.is_flushed = false;
        Poll::Ready(if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(()) })
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Ended>> {
        if self.handled > 0 {
            self.input = self.input.split_off(std::mem::take(&mut self.handled));
        }
        let mut room = [MaybeUninit::uninit(); READ_SIZE];
        let mut room = ReadBuf::uninit(&mut room);
        Poll::Ready(match ready!(self.stream.as_mut().poll_read(context, &mut room)) {
            Ok(()) if room.filled().is_empty() => Err(Ended::Closed),
            Ok(()) => {
                self.input.extend_from_slice(room.filled());
                Ok(())
            }
            // TLS gives this error when the peer closes without sending `close_notify`.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Ended::Closed),
            Err(error) => Err(error.into()),
        })
    }
}

/// Sleeps until `time`, or forever if it is `None`.
pub(super) async fn sleep_until(time: Option<Instant>) {
    match time {
        Some(time) => tokio::time::sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}
