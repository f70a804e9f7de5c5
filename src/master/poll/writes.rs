//! Writes to polled devices, from their order to their outcome.
//!
//! An address has one write among the transactions at a time, so its polls get every other turn.
//! One whose device may or may not have a catalog is held until a poll has found out, or failed.
//! A caller is told only once its write has left both this queue and the transactions.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::route::write_request;
use super::tag::{Tag, WriteId};
use crate::client::{Request, Target, TransactionId, Transactions};
use crate::list::Entry;
use crate::master::catalog::Layout;
use crate::master::readings::FleetState;
use crate::master::write_check::{OUTDATED, find_unchanged};
use crate::master::{Endpoint, WriteOrder, WriteOutcome};
use crate::wire::Value;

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
    value: Value<'static>,
    serial: Option<String>,
    /// `None` while it is held.
    request: Option<Request>,
    /// `None` once it has passed.
    deadline: Option<Instant>,
    /// The device or the entry has changed.
    is_outdated: bool,
    done: oneshot::Sender<WriteOutcome>,
    transaction: Option<TransactionId>,
}

impl Writes {
    /// Holds the write until it is [released](Self::release).
    pub(super) fn admit(
        &mut self,
        now: Instant,
        recipient: Recipient,
        WriteOrder { entry, value, serial, deadline, done }: WriteOrder,
        transactions: &mut Transactions<Tag>,
    ) {
        self.cancel_stale(now, transactions);
        if let Err(reason) = self.check_limits(&recipient.name) {
            return drop(done.send(WriteOutcome::NotSent(reason)));
        }
        self.last_id.0 += 1;
        self.open.push(Write {
            id: self.last_id,
            recipient,
            entry,
            value,
            serial,
            request: None,
            deadline: Some(deadline),
            is_outdated: false,
            done,
            transaction: None,
        });
    }

    /// Lets the held writes of the device `name` go where `layout` says.
    pub(super) fn release(
        &mut self,
        now: Instant,
        name: &str,
        layout: &Layout,
        transactions: &mut Transactions<Tag>,
    ) {
        while let Some(position) = self.first_held(name) {
            let write = &mut self.open[position];
            match write_request(layout, &write.entry, &write.value) {
                Ok(request) => {
                    write.request = Some(request);
                    let address = write.recipient.target.address;
                    self.submit_next(now, address, transactions);
                }
                Err(reason) => {
                    self.remove(now, position, WriteOutcome::NotSent(reason), transactions)
                }
            }
        }
    }

    /// The device `name` has gained or lost its mark, so the requests made for it are void.
    pub(super) fn hold(&mut self, name: &str) {
        for write in self.open.iter_mut().filter(|write| *write.recipient.name == *name) {
            match write.transaction {
                Some(_) => write.is_outdated = true,
                None => write.request = None,
            }
        }
    }

    /// The device `name` has just given its serial, which `read` spells out.
    pub(super) fn check_serial(&mut self, name: &str, read: impl Fn() -> String) {
        for write in self.open.iter_mut().filter(|write| *write.recipient.name == *name) {
            write.is_outdated |= write.serial.as_ref().is_some_and(|shown| *shown != read());
        }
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

    fn first_held(&self, name: &str) -> Option<usize> {
        let is_held = |write: &Write| write.request.is_none() && !write.is_outdated;
        self.open.iter().position(|write| is_held(write) && *write.recipient.name == *name)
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
        let is_there = |write: &Write| write.recipient.target.address == address;
        if self.open.iter().any(|write| is_there(write) && write.transaction.is_some()) {
            return;
        }
        let mut there = self.open.iter_mut().filter(|write| is_there(write));
        if let Some((request, write)) =
            there.find_map(|write| Some((write.request.clone()?, write)))
        {
            let target = write.recipient.target.clone();
            write.transaction =
                Some(transactions.submit(now, target, request, Tag::Write(write.id)));
        }
    }
}
