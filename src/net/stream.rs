//! A byte stream, with or without TLS; and a TCP stream that can still be watched, or reset, while
//! TLS or a protocol owns it.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(crate) type Stream = Pin<Box<dyn Duplex>>;

#[derive(Clone)]
pub(crate) struct SharedSocket(Arc<Shared>);

struct Shared {
    tcp: TcpStream,
    /// Whether the last write had to wait.
    has_unsent: AtomicBool,
}

impl SharedSocket {
    pub(crate) fn new(tcp: TcpStream) -> Self {
        Self(Arc::new(Shared { tcp, has_unsent: AtomicBool::new(false) }))
    }

    pub(crate) fn tcp(&self) -> &TcpStream {
        &self.0.tcp
    }

    /// Whether the peer has closed its sending half, even if unread bytes remain.
    pub(crate) fn has_ended(&self) -> bool {
        self.is_ready(PollFlags::from_bits_retain(libc::POLLRDHUP))
    }

    /// Whether we are blocked on the peer: to read our pending output, or to send a request.
    pub(crate) fn waits_for_peer(&self, is_responding: bool) -> bool {
        match self.0.has_unsent.load(Ordering::Relaxed) {
            true => !self.is_ready(PollFlags::POLLOUT),
            false => !is_responding && !self.is_ready(PollFlags::POLLIN),
        }
    }

    /// Asks the kernel, since tokio's idea of readiness may be out of date.
    fn is_ready(&self, events: PollFlags) -> bool {
        poll(&mut [PollFd::new(self.tcp().as_fd(), events)], PollTimeout::ZERO) != Ok(0)
    }
}

impl AsyncRead for SharedSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.tcp().poll_read_ready(context))?;
            let mut length = 0;
            // A short read has drained the socket. `WouldBlock` tells tokio so, saving a syscall.
            let read = self.tcp().try_io(Interest::READABLE, || {
                length = self.tcp().try_read_buf(buffer)?;
                match length > 0 && buffer.remaining() > 0 {
                    true => Err(io::ErrorKind::WouldBlock.into()),
                    false => Ok(()),
                }
            });
            match read {
                _ if length > 0 => return Poll::Ready(Ok(())),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return Poll::Ready(read),
            }
        }
    }
}

impl AsyncWrite for SharedSocket {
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
        self.0.has_unsent.store(true, Ordering::Relaxed);
        loop {
            ready!(self.tcp().poll_write_ready(context))?;
            match self.tcp().try_write_vectored(parts) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => {
                    self.0.has_unsent.store(false, Ordering::Relaxed);
                    return Poll::Ready(written);
                }
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(SockRef::from(self.tcp()).shutdown(Shutdown::Write))
    }
}
