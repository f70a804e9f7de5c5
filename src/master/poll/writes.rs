//! Writes to polled devices, from their order to their outcome.
//!
//! An address has one write among the transactions at a time, so its polls get every other turn.
//! A caller is told only once its write has left both this queue and the transactions.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::tag::{Tag, WriteId};
use crate::client::{Request, Target, TransactionId, Transactions};
use crate::list::Entry;
use crate::master::readings::FleetState;
use crate::master::write_check::{OUTDATED, find_unchanged};
use crate::master::{Endpoint, WriteOrder, WriteOutcome};

const MOST_FOR_A_DEVICE: usize = 32;
const MOST_IN_ALL: usize = 256;

#[derive(Default)]
pub(super) struct Writes {
    /// In the order of their arrival.
    open: Vec<Write>,
    last_id: WriteId,
}

/// The device that a write is for, as the fleet had it then.
pub(super) struct Recipient {
    pub(super) name: Arc<str>,
    pub(super) endpoint: Endpoint,
    pub(super) target: Target,
}

struct Write {
    id: WriteId,
    recipient: Recipient,
    entry: Entry,
    request: Request,
    /// `None` once it has passed.
    deadline: Option<Instant>,
    /// A reload has changed the device or the entry.
    is_outdated: bool,
    done: oneshot::Sender<WriteOutcome>,
    transaction: Option<TransactionId>,
}

impl Writes {
    pub(super) fn admit(
        &mut self,
        now: Instant,
        recipient: Recipient,
        order: WriteOrder,
        transactions: &mut Transactions<Tag>,
    ) {
        self.cancel_stale(now, transactions);
        let WriteOrder { entry, value, deadline, done } = order;
        let request = self.check_limits(&recipient.name).and_then(|()| {
            Request::write_values(&[(entry.index(), value)]).map_err(|error| error.to_string())
        });
        let request = match request {
            Ok(request) => request,
            Err(reason) => return drop(done.send(WriteOutcome::NotSent(reason))),
        };
        let address = recipient.target.address;
        self.last_id.0 += 1;
        self.open.push(Write {
            id: self.last_id,
            recipient,
            entry,
            request,
            deadline: Some(deadline),
            is_outdated: false,
            done,
            transaction: None,
        });
        self.submit_next(now, address, transactions);
    }

    /// The transaction of `id` has ended.
    pub(super) fn finish(
        &mut self,
        now: Instant,
        id: WriteId,
        outcome: WriteOutcome,
        transactions: &mut Transactions<Tag>,
    ) {
        if let Some(position) = self.open.iter().position(|write| write.id == id) {
            self.remove(now, position, outcome, transactions);
        }
    }

    /// Sends nothing more for writes whose caller has gone or that a reload has outdated, and drops
    /// those that have not left by their deadline. Due before every transmission.
    pub(super) fn cancel_stale(&mut self, now: Instant, transactions: &mut Transactions<Tag>) {
        // Backwards, so that removing one moves none that is yet to be looked at.
        for position in (0..self.open.len()).rev() {
            let write = &mut self.open[position];
            let is_overdue = write.deadline.take_if(|deadline| *deadline <= now).is_some();
            let is_unwanted = write.is_outdated || write.done.is_closed();
            if !(is_overdue || is_unwanted) {
                continue;
            }
            match write.transaction {
                Some(id) if !transactions.withdraw(now, id) => {
                    if is_unwanted {
                        transactions.stop_repeating(id);
                    }
                }
                _ => {
                    let reason =
                        if write.is_outdated { OUTDATED } else { "its turn did not come in time" };
                    self.remove(
                        now,
                        position,
                        WriteOutcome::NotSent(reason.to_owned()),
                        transactions,
                    );
                }
            }
        }
    }

    /// Marks the writes that would mean something else in `fleet_state`.
    pub(super) fn reload(&mut self, fleet_state: &FleetState) {
        for write in &mut self.open {
            let Recipient { name, endpoint, target } = &write.recipient;
            let index = find_unchanged(fleet_state, name, endpoint, &write.entry);
            write.is_outdated |= index
                .is_none_or(|index| fleet_state.device(index).profile.settings != target.settings);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.open.iter().filter_map(|write| write.deadline).min()
    }

    fn check_limits(&self, name: &str) -> Result<(), String> {
        if self.open.len() >= MOST_IN_ALL {
            return Err(format!("{MOST_IN_ALL} writes are waiting already"));
        }
        if self.open.iter().filter(|write| *write.recipient.name == *name).count()
            >= MOST_FOR_A_DEVICE
        {
            return Err(format!("{MOST_FOR_A_DEVICE} writes are waiting for this device already"));
        }
        Ok(())
    }

    fn remove(
        &mut self,
        now: Instant,
        position: usize,
        outcome: WriteOutcome,
        transactions: &mut Transactions<Tag>,
    ) {
        let write = self.open.remove(position);
        let _ = write.done.send(outcome);
        self.submit_next(now, write.recipient.target.address, transactions);
    }

    fn submit_next(
        &mut self,
        now: Instant,
        address: SocketAddr,
        transactions: &mut Transactions<Tag>,
    ) {
        if let Some(write) =
            self.open.iter_mut().find(|write| write.recipient.target.address == address)
            && write.transaction.is_none()
        {
            let (target, request) = (write.recipient.target.clone(), write.request.clone());
            write.transaction =
                Some(transactions.submit(now, target, request, Tag::Write(write.id)));
        }
    }
}
