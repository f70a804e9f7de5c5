//! One socket's next batch of datagrams, and what becomes of those that it does not take.

use std::io;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use super::TrafficClass;
use super::transactions::{Id, Transactions, Transmit};
use crate::net::{BATCH, Outbox, Socket};

/// The kernel gives up on a neighbour in 3 s. A buffer that takes nothing for much longer is
/// stuck, and requests must fail, or their devices would keep old values for ever.
const STUCK_AFTER: Duration = Duration::from_secs(10);

/// Sends that the kernel turned down.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct SendErrors {
    pub(crate) buffer_full: u64,
    pub(crate) other: u64,
}

pub(super) struct SendQueue {
    pub(super) class: TrafficClass,
    outbox: Outbox,
    /// For each datagram in the outbox.
    ids: Vec<Id>,
    /// Since when the socket has been full, and taken nothing.
    full_since: Option<Instant>,
}

impl SendQueue {
    pub(super) fn new(class: TrafficClass) -> Self {
        Self { class, outbox: Outbox::default(), ids: Vec::new(), full_since: None }
    }

    pub(super) fn is_full(&self) -> bool {
        self.ids.len() >= BATCH
    }

    pub(super) fn push(&mut self, transmit: &Transmit<'_>) {
        self.outbox.push(transmit.address.into(), |out| {
            let start = out.len();
            // This cannot fail: sizes, and keys against versions, are checked on their way in.
            if transmit.write(out).is_ok() {
                tracing::debug!("to   {}: {}", transmit.address, out[start..].escape_ascii());
                self.ids.push(transmit.id);
            }
        });
    }

    pub(super) fn flush<Tag>(
        &mut self,
        now: Instant,
        socket: &Socket,
        transactions: &mut Transactions<Tag>,
        errors: &mut SendErrors,
    ) {
        let is_stuck = self.full_since.is_some_and(|since| now >= since + STUCK_AFTER);
        let mut failed = 0;
        let tried = socket.send_until(&mut self.outbox, |position, _, error| {
            let is_full = error.kind() == io::ErrorKind::WouldBlock;
            *if is_full { &mut errors.buffer_full } else { &mut errors.other } += 1;
            if is_full && !is_stuck {
                return ControlFlow::Break(());
            }
            failed += 1;
            transactions
                .handle_send_error(self.ids[position], error.raw_os_error().unwrap_or(libc::EIO));
            ControlFlow::Continue(())
        });
        if tried > failed {
            self.full_since = None;
        }
        for &id in self.ids[tried..].iter().rev() {
            self.full_since.get_or_insert(now);
            transactions.handle_full_buffer(now, id);
        }
        self.ids.clear();
    }
}
