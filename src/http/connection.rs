//! A client's connection, which can tell a route that the client has gone.
//!
//! A client that has hung up and one that has only closed its half look alike until something is
//! sent, which the first answers with a reset. Every response begins with the same bytes, so those
//! are sent early, one at a time, and left out when the response follows. All this happens above
//! TLS, if there is any.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

use super::socket::SharedSocket;
use crate::net::Stream;

const RESPONSE_START: &[u8] = b"HTTP/1.";
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// Every request has its connection among its extensions.
#[derive(Clone)]
pub(crate) struct Connection(Arc<Shared>);

struct Shared {
    peer: IpAddr,
    socket: SharedSocket,
    state: Mutex<State>,
}

struct State {
    /// The socket, or TLS over it.
    stream: Stream,
    /// The first byte of the next request.
    read_early: Option<u8>,
    /// How many bytes of the next response have been sent.
    sent_early: usize,
    /// Parts of an earlier response may be yet to come.
    is_unflushed: bool,
}

impl Connection {
    pub(super) fn new(socket: SharedSocket, stream: Stream, peer: IpAddr) -> Self {
        let state = State { stream, read_early: None, sent_early: 0, is_unflushed: false };
        Self(Arc::new(Shared { peer, socket, state: Mutex::new(state) }))
    }

    pub(super) fn peer(&self) -> IpAddr {
        self.0.peer
    }

    /// Ends when the client has hung up. Only for a route that has read its request's body, and
    /// has not responded yet.
    pub(crate) async fn hung_up(&self) {
        let (tcp, state) = (self.0.socket.tcp(), &self.0.state);
        // TLS can end its half while TCP's stays open, which only a read shows.
        if poll_fn(|context| state.lock().poll_has_more(context)).await {
            // Unlike READABLE, this interest is woken by the stream's end and not by its data.
            let _ = tcp.ready(Interest::PRIORITY).await;
        }
        while poll_fn(|context| Poll::Ready(state.lock().probe(context))).await.is_ok() {
            if tokio::time::timeout(PROBE_EVERY, tcp.ready(Interest::ERROR)).await.is_ok() {
                return;
            }
        }
    }
}

impl State {
    /// Whether another request follows, rather than the stream's end.
    fn poll_has_more(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        if self.read_early.is_none() {
            let mut room = [0];
            let mut buffer = ReadBuf::new(&mut room);
            let _ = ready!(self.stream.as_mut().poll_read(context, &mut buffer));
            self.read_early = buffer.filled().first().copied();
        }
        Poll::Ready(self.read_early.is_some())
    }

    fn probe(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        if let Some(&byte) = RESPONSE_START.get(self.sent_early).filter(|_| !self.is_unflushed)
            && let Poll::Ready(sent) = self.stream.as_mut().poll_write(context, &[byte])
        {
            self.sent_early += sent?;
            let _ = self.stream.as_mut().poll_flush(context)?;
        }
        Ok(())
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.0.state.lock();
        match state.read_early.take_if(|_| buffer.remaining() > 0) {
            Some(byte) => buffer.put_slice(&[byte]),
            None => return state.stream.as_mut().poll_read(context, buffer),
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.state.lock();
        state.is_unflushed = true;
        if state.sent_early > 0 {
            let skipped = state.sent_early.min(parts.iter().map(|part| part.len()).sum());
            state.sent_early -= skipped;
            return Poll::Ready(Ok(skipped));
        }
        state.stream.as_mut().poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.state.lock();
        // What TLS has yet to send, it keeps in order.
        state.is_unflushed = false;
        state.stream.as_mut().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.state.lock().stream.as_mut().poll_shutdown(context)
    }
}
