//! The replay cache: remembers writes, so that a retransmitted write is applied only once.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::time::Instant;

use super::{Requester, WriteRights};
use crate::secure::{Role, SessionId};
use crate::wire::{Code, Elements, TransactionNumber, WRITE_REMEMBERED_FOR};

/// The most finished writes remembered per [`Share`]. Beyond it, the oldest are evicted early.
pub(crate) const CAPACITY: usize = 16384;

type WriteKey = (Writer, TransactionNumber);

/// Who sent a write. Transaction numbers are scoped to a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Writer {
    Address(SocketAddr),
    Session(SessionId),
}

impl Writer {
    /// `None` for a sender who may write nothing, so that its requests cannot fill the cache.
    /// Writes with a write key are always remembered: if one is refused for its source address, a
    /// replay from another address must be refused too.
    pub(crate) fn of(requester: Requester, rights: WriteRights) -> Option<Self> {
        match requester {
            Requester::Address(sender) if rights.read_write || rights.local_write => {
                Some(Self::Address(sender))
            }
            Requester::Keyed(_, opened) if opened.role == Role::Write => {
                Some(Self::Session(opened.session))
            }
            _ => None,
        }
    }
}

/// Which half of the replay cache holds a write. Local programs may write thousands of readings a
/// second, and those must not evict a master's write.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Share {
    OnlyLocalWrite,
    Other,
}

#[derive(Default)]
pub(crate) struct Replays {
    records: HashMap<WriteKey, Remembered>,
    /// Writes outside a session that carry the agent's run id, by digest. This recognises a
    /// retransmission even if a NAT has changed the sender's address.
    run_bound: HashMap<u64, Ticket>,
    /// Each share's finished writes, oldest first. The write queue bounds the unfinished ones.
    ended: [VecDeque<(Instant, Ticket)>; 2],
    serial: u64,
}

struct Remembered {
    /// A keyed hash of the request, kept instead of its bytes so that records have a fixed size.
    digest: u64,
    serial: u64,
    progress: WriteProgress,
}

/// Refers to one remembered write, and not to a later one with the same sender and number.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    key: WriteKey,
    serial: u64,
    digest: u64,
    share: Share,
}

pub(crate) enum Seen {
    Never(Ticket),
    Before(WriteProgress),
}

#[derive(Clone)]
pub(crate) enum WriteProgress {
    BeingApplied,
    Answered(Elements<Code>),
    /// The write failed but may still have taken effect. No result code says that, so it gets
    /// no answer.
    Unconfirmed,
}

impl Replays {
    /// Forgets the writes that ended too long ago.
    pub(crate) fn expire(&mut self, now: Instant) {
        for share in [Share::OnlyLocalWrite, Share::Other] {
            while self.ended(share).front().is_some_and(|&(at, _)| now >= at + WRITE_REMEMBERED_FOR)
            {
                self.forget_oldest(share);
            }
        }
    }

    /// Whether an identical write carrying the run id has come from an address other than `sender`.
    pub(crate) fn came_from_another(&self, sender: SocketAddr, request: &[u8]) -> bool {
        let first = self.run_bound.get(&self.records.hasher().hash_one(request));
        first.is_some_and(|first| first.key.0 != Writer::Address(sender))
    }

    /// Registers this write for [`came_from_another`](Self::came_from_another), until forgotten.
    pub(crate) fn note_run_bound(&mut self, ticket: Ticket) {
        self.run_bound.insert(ticket.digest, ticket);
    }

    pub(crate) fn look_up(&mut self, key: WriteKey, share: Share, request: &[u8]) -> Seen {
        let digest = self.records.hasher().hash_one(request);
        if let Some(seen) = self.find(key, digest) {
            return seen;
        }
        self.serial += 1;
        let record =
            Remembered { digest, serial: self.serial, progress: WriteProgress::BeingApplied };
        self.records.insert(key, record);
        Seen::Never(Ticket { key, serial: self.serial, digest, share })
    }

    /// What has become of a write, if it is remembered.
    pub(crate) fn recall(&self, key: WriteKey, request: &[u8]) -> Option<Seen> {
        self.find(key, self.records.hasher().hash_one(request))
    }

    fn find(&self, key: WriteKey, digest: u64) -> Option<Seen> {
        let record = self.records.get(&key).filter(|record| record.digest == digest)?;
        Some(Seen::Before(record.progress.clone()))
    }

    /// Records how a write ended. `false` if a newer request has reused the transaction number: its
    /// sender would take an answer to this write for the answer to the newer request.
    pub(crate) fn end(&mut self, now: Instant, ticket: Ticket, progress: WriteProgress) -> bool {
        if self.ended(ticket.share).len() == CAPACITY {
            self.forget_oldest(ticket.share);
        }
        self.ended(ticket.share).push_back((now, ticket));
        self.record(ticket).map(|record| record.progress = progress).is_some()
    }

    pub(crate) fn forget(&mut self, ticket: Ticket) {
        if self.record(ticket).is_some() {
            self.records.remove(&ticket.key);
        }
        if self.run_bound.get(&ticket.digest).is_some_and(|noted| noted.serial == ticket.serial) {
            self.run_bound.remove(&ticket.digest);
        }
    }

    fn record(&mut self, ticket: Ticket) -> Option<&mut Remembered> {
        self.records.get_mut(&ticket.key).filter(|record| record.serial == ticket.serial)
    }

    fn ended(&mut self, share: Share) -> &mut VecDeque<(Instant, Ticket)> {
        &mut self.ended[share as usize]
    }

    fn forget_oldest(&mut self, share: Share) {
        if let Some((_, ticket)) = self.ended(share).pop_front() {
            self.forget(ticket);
        }
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }
}
