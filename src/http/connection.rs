//! A client's TCP connection, which can tell a route that the client has gone.
//!
//! A client that has hung up and one that has only closed its half look alike until something is
//! sent, which the first answers with a reset. Every response begins with the same bytes, so those
//! are sent early, one at a time, and left out when the response follows.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

const RESPONSE_START: &[u8] = b"HTTP/1.";
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// Every request has its connection among its extensions.
#[derive(Clone)]
pub(crate) struct Connection(Arc<Shared>);

struct Shared {
    stream: TcpStream,
    output: Mutex<Output>,
}

#[derive(Default)]
struct Output {
    /// How many bytes of the next response have been sent.
    sent_early: usize,
    /// Parts of an earlier response may be yet to come.
    is_unflushed: bool,
}

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self(Arc::new(Shared { stream, output: Mutex::default() }))
    }

    /// Ends when the client has hung up. Only for a route that has not responded yet.
    pub(crate) async fn hung_up(&self) {
        let stream = &self.0.stream;
        // Unlike READABLE, this interest is woken by the stream's end and not by its data.
        let _ = stream.ready(Interest::PRIORITY).await;
        while self.probe().is_ok() {
            if tokio::time::timeout(PROBE_EVERY, stream.ready(Interest::ERROR)).await.is_ok() {
                return;
            }
        }
    }

    fn probe(&self) -> io::Result<()> {
        let mut output = self.0.output.lock();
        if let Some(&byte) = RESPONSE_START.get(output.sent_early).filter(|_| !output.is_unflushed)
        {
            match self.0.stream.try_write(&[byte]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => output.sent_early += sent?,
            }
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
        loop {
            ready!(self.0.stream.poll_read_ready(context))?;
            match self.0.stream.try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return Poll::Ready(read.map(drop)),
            }
        }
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
        let mut output = self.0.output.lock();
        output.is_unflushed = true;
        if output.sent_early > 0 {
            let skipped = output.sent_early.min(parts.iter().map(|part| part.len()).sum());
            output.sent_early -= skipped;
            return Poll::Ready(Ok(skipped));
        }
        loop {
            ready!(self.0.stream.poll_write_ready(context))?;
            match self.0.stream.try_write_vectored(parts) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.output.lock().is_unflushed = false;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(SockRef::from(&self.0.stream).shutdown(Shutdown::Write))
    }
}
