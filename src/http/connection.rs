//! A client's connection, which can tell a route that the client has hung up.
//!
//! A client that has closed its sending half, of TCP or of TLS, has hung up: until something is
//! sent to it, it looks the same as one that has gone.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

use crate::net::{SharedSocket, Stream};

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
}

impl Connection {
    pub(super) fn new(socket: SharedSocket, stream: Stream, peer: IpAddr) -> Self {
        let state = Mutex::new(State { stream, read_early: None });
        Self(Arc::new(Shared { peer, socket, state }))
    }

    pub(super) fn peer(&self) -> IpAddr {
        self.0.peer
    }

    /// Asks the kernel, which may know it before the runtime does. Like [`hung_up`](Self::hung_up),
    /// it is only for a route that has read its request's body, and has not responded yet.
    pub(crate) fn has_hung_up(&self) -> bool {
        let context = &mut Context::from_waker(Waker::noop());
        self.0.socket.has_ended()
            || self.0.state.lock().poll_has_more(context) == Poll::Ready(false)
    }

    /// Ends when the client has hung up.
    pub(crate) async fn hung_up(&self) {
        // TLS can end its half while TCP's stays open, which only a read shows.
        if poll_fn(|context| self.0.state.lock().poll_has_more(context)).await {
            // Unlike READABLE, this interest is woken by the stream's end and not by its data.
            let _ = self.0.socket.tcp().ready(Interest::PRIORITY).await;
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
        self.0.state.lock().stream.as_mut().poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.state.lock().stream.as_mut().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.state.lock().stream.as_mut().poll_shutdown(context)
    }
}
