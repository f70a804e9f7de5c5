//! Writes to polled devices, from their order to their outcome.
//!
//! An address has one write among the transactions at a time, so its polls get every other turn.
//! One whose device may or may not have a catalog is held until a poll has found out, or failed.
//! If no poll has ever found out, the write is blind: it goes by the list's index, and is done only
//! if the next poll shows that index to be right.
//! A caller is told only once its write has left both this queue and the transactions.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::polled::Polled;
use super::route::{outcome_of, unverified, verify, write_request};
use super::tag::{Tag, WriteId};
use crate::client::{Request, Target, TransactionId, Transactions};
use crate::list::Entry;
use crate::master::readings::FleetState;
use crate::master::write_check::{OUTDATED, find_unchanged};
use crate::master::{Endpoint, WriteOrder, WriteOutcome};
use crate::wire::{Code, Value};

const MOST_FOR_A_DEVICE: usize = 32;
const MOST_IN_ALL: usize = 256;
/// How long a blind write that was applied waits for a poll.
const VERIFIED_WITHIN: Duration = Duration::from_secs(10);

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
    stage: Stage,
    is_blind: bool,
    /// `None` once it has passed.
    deadline: Option<Instant>,
    /// The device or the entry has changed.
    is_outdated: bool,
    done: oneshot::Sender<WriteOutcome>,
}

enum Stage {
    Held,
    /// Behind another write to its address.
    Queued(Request),
    Submitted(TransactionId),
    /// Submitted, with a request that must not leave any more.
    Recalled(TransactionId),
    /// It is blind, and has been answered.
    Unverified,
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
            stage: Stage::Held,
            is_blind: false,
            deadline: Some(deadline),
            is_outdated: false,
            done,
        });
    }

    /// Moves on the writes that wait for a poll of the device `name`, by what is known of it.
    pub(super) fn release(
        &mut self,
        now: Instant,
        name: &str,
        Polled { plan, may_hide_catalog, .. }: &Polled,
        transactions: &mut Transactions<Tag>,
    ) {
        while let Some(position) = self.first_waiting_for_poll(name) {
            let write = &mut self.open[position];
            let outcome = match write.stage {
                Stage::Unverified if *may_hide_catalog => unverified(),
                Stage::Unverified => verify(&plan.layout, &write.entry),
                _ => match write_request(&plan.layout, &write.entry, &write.value) {
                    Ok(request) => {
                        (write.stage, write.is_blind) = (Stage::Queued(request), *may_hide_catalog);
                        let address = write.recipient.target.address;
                        self.submit_next(now, address, transactions);
                        continue;
                    }
                    Err(reason) => WriteOutcome::NotSent(reason),
                },
            };
            self.remove(now, position, outcome, transactions);
        }
    }

    /// The requests made for the device `name` are void, as when it has gained or lost its mark.
    pub(super) fn hold(&mut self, name: &str) {
        for write in self.open.iter_mut().filter(|write| *write.recipient.name == *name) {
            match write.stage {
                Stage::Queued(_) => write.stage = Stage::Held,
                Stage::Submitted(id) => write.stage = Stage::Recalled(id),
                Stage::Held | Stage::Recalled(_) | Stage::Unverified => {}
            }
        }
    }

    /// Ends the write `id`, unless it is blind. Then all writes of its device, which has shown that
    /// it lives, wait for a poll, and this gives the device's name.
    pub(super) fn handle_answer(
        &mut self,
        now: Instant,
        id: WriteId,
        codes: &[Code],
        transactions: &mut Transactions<Tag>,
    ) -> Option<Arc<str>> {
        let (write, outcome) =
            (self.open.iter_mut().find(|write| write.id == id)?, outcome_of(codes));
        if !write.is_blind {
            self.finish(now, id, outcome, transactions);
            return None;
        }
        (write.stage, write.deadline) = (Stage::Unverified, Some(now + VERIFIED_WITHIN));
        let (name, address) = (Arc::clone(&write.recipient.name), write.recipient.target.address);
        self.hold(&name);
        match outcome {
            WriteOutcome::Answered(Code::OK) => self.submit_next(now, address, transactions),
            refusal => self.finish(now, id, refusal, transactions),
        }
        Some(name)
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
            let is_outdated = write.is_outdated || matches!(write.stage, Stage::Recalled(_));
            let is_unwanted = is_outdated || write.done.is_closed();
            if !(is_overdue || is_unwanted) {
                continue;
            }
            let outcome = match write.stage {
                Stage::Submitted(id) | Stage::Recalled(id) if !transactions.withdraw(now, id) => {
                    if is_unwanted {
                        transactions.stop_repeating(id);
                    }
                    continue;
                }
                Stage::Unverified => unverified(),
                _ if is_outdated => WriteOutcome::NotSent(OUTDATED.to_owned()),
                _ => WriteOutcome::NotSent("its turn did not come in time".to_owned()),
            };
            self.remove(now, position, outcome, transactions);
        }
    }

    /// Marks the writes that would mean something else in `fleet_state`.
    pub(super) fn reload(&mut self, fleet_state: &FleetState) {
        for write in &mut self.open {
            let Recipient { name, endpoint, target } = &write.recipient;
            let index = find_unchanged(fleet_state, name, endpoint, &write.entry);
            write.is_outdated |= index.is_none_or(|index| {
                let profile = &fleet_state.device(index).profile;
                profile.settings != target.settings || (write.is_blind && !profile.uses_catalog)
            });
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.open.iter().filter_map(|write| write.deadline).min()
    }

    fn first_waiting_for_poll(&self, name: &str) -> Option<usize> {
        self.open.iter().position(|write| {
            matches!(write.stage, Stage::Held | Stage::Unverified)
                && !write.is_outdated
                && *write.recipient.name == *name
        })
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
        let is_submitted =
            |write: &Write| matches!(write.stage, Stage::Submitted(_) | Stage::Recalled(_));
        if self.open.iter().any(|write| is_there(write) && is_submitted(write)) {
            return;
        }
        for write in self.open.iter_mut().filter(|write| is_there(write)) {
            if let Stage::Queued(request) = &write.stage {
                let (target, tag) = (write.recipient.target.clone(), Tag::Write(write.id));
                write.stage =
                    Stage::Submitted(transactions.submit(now, target, request.clone(), tag));
                return;
            }
        }
    }
}
