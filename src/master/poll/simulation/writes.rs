//! Follows each write from its caller to the agent and back.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::oneshot::{self, error::TryRecvError};

use super::fleet::FleetFiles;
use super::master::VirtualMaster;
use super::totals::WriteTotals;
use super::values::{AgentId, EntryId, Origin, SETPOINT, WriteId, entry_table};
use crate::list::{Entry, ExchangeList};
use crate::master::readings::Health;
use crate::master::{WriteOrder, WriteOutcome};
use crate::wire::Code;

const TIME_TO_LEAVE: Duration = Duration::from_secs(10);
/// An agent remembers a write for a little longer.
const REPEATED_FOR: Duration = Duration::from_secs(50);
/// By then its caller has been told, and its last datagram is gone.
const LONGEST_WRITE: Duration = Duration::from_secs(120);
const MOST_WAITING: usize = 256;

pub(super) struct WriteLog {
    entry: Entry,
    last_id: WriteId,
    writes: BTreeMap<WriteId, Write>,
}

#[derive(Debug)]
struct Write {
    device: String,
    agent: AgentId,
    ordered: Instant,
    caller: Caller,
    first_sent: Option<Instant>,
    times_sent: u64,
    /// It left for a device that was down and had shown no mark, so only the list said where to.
    is_blind: bool,
    /// That device had never answered a poll.
    needs_verifying: bool,
    has_missed_entry: bool,
    /// It left with the key that its agent asks for, if any.
    is_admitted: bool,
    was_applied: bool,
    /// By the agent's present life, which knows nothing of an earlier one's.
    is_applied: bool,
    /// Its agent restarted after it was sent, so one life may refuse what another applies.
    spans_restart: bool,
}

#[derive(Debug)]
enum Caller {
    Waiting(oneshot::Receiver<WriteOutcome>),
    Told(WriteOutcome),
    /// It gave up, or the master ended.
    Gone,
}

impl WriteLog {
    pub(super) fn new() -> Self {
        let entry =
            ExchangeList::parse("", &entry_table(100, SETPOINT)).unwrap().entries()[0].clone();
        Self { entry, last_id: WriteId(0), writes: BTreeMap::new() }
    }

    pub(super) fn order(
        &mut self,
        now: Instant,
        device: &str,
        agent: AgentId,
        list: &ExchangeList,
    ) -> (WriteId, WriteOrder) {
        self.last_id.0 += 1;
        let (id, (done, outcome)) = (self.last_id, oneshot::channel());
        let write = Write {
            device: device.to_owned(),
            agent,
            ordered: now,
            caller: Caller::Waiting(outcome),
            first_sent: None,
            times_sent: 0,
            is_blind: false,
            needs_verifying: false,
            has_missed_entry: false,
            is_admitted: false,
            was_applied: false,
            is_applied: false,
            spans_restart: false,
        };
        self.writes.insert(id, write);
        let value = Origin { agent, entry: SETPOINT, write: id }.to_value();
        let entry = list.by_name(self.entry.name()).unwrap_or(&self.entry).clone();
        (id, WriteOrder { entry, value, serial: None, deadline: now + TIME_TO_LEAVE, done })
    }

    pub(super) fn give_up(&mut self, id: WriteId) {
        let write = self.current(id);
        if let Caller::Waiting(_) = write.caller {
            write.caller = Caller::Gone;
        }
    }

    pub(super) fn sent(
        &mut self,
        now: Instant,
        origin: Origin,
        fleet: &FleetFiles,
        master: &VirtualMaster,
    ) {
        let write = self.current(origin.write);
        assert!(matches!(write.caller, Caller::Waiting(_)), "sent with no caller: {write:?}");
        let first_sent = *write.first_sent.get_or_insert(now);
        assert!(first_sent <= write.ordered + TIME_TO_LEAVE, "sent after its deadline: {write:?}");
        assert!(now <= first_sent + REPEATED_FOR, "sent when its agent may forget it: {write:?}");
        let agent_now = fleet.devices.get(&write.device).map(|device| device.agent);
        assert_eq!(agent_now, Some(write.agent), "sent to a device that has moved: {write:?}");
        write.is_admitted |=
            write.agent.admits(&write.device, fleet.devices[&write.device].has_key);
        let status = master.status(&write.device);
        write.is_blind |= matches!(status.health, Health::Down(..)) && !status.layout.has_mark();
        write.needs_verifying |= write.is_blind && status.last_success.is_none();
        write.times_sent += 1;
    }

    pub(super) fn applied(&mut self, agent: AgentId, entry: &Entry, origin: Origin) {
        let write = self.current(origin.write);
        write.has_missed_entry |= EntryId::of(entry) != SETPOINT;
        assert!(!write.has_missed_entry || write.is_blind, "applied to a wrong entry: {write:?}");
        assert_eq!(agent, write.agent, "applied by another agent: {write:?}");
        assert!(write.is_admitted, "applied without the key: {write:?}");
        assert!(!write.is_applied, "applied twice: {write:?}");
        (write.is_applied, write.was_applied) = (true, true);
        write.check_outcome();
    }

    /// With keys, a restart is no excuse.
    pub(super) fn agent_restarted(&mut self, agent: AgentId) {
        for write in
            self.writes.values_mut().filter(|write| write.agent == agent && !agent.is_keyed())
        {
            write.is_applied = false;
            write.spans_restart |= write.times_sent > 0;
        }
    }

    pub(super) fn master_restarted(&mut self) {
        let ids: Vec<_> = self.writes.keys().copied().collect();
        ids.into_iter().for_each(|id| self.give_up(id));
    }

    pub(super) fn check_waiting(&mut self) {
        self.writes.values_mut().for_each(Write::hear_outcome);
        let is_waiting = |write: &&Write| matches!(write.caller, Caller::Waiting(_));
        let waiting = self.writes.values().filter(is_waiting).count();
        assert!(waiting <= MOST_WAITING, "{waiting} writes are waiting");
    }

    /// Counts and forgets the writes that must be over.
    pub(super) fn retire(&mut self, now: Instant, totals: &mut WriteTotals) {
        while let Some(oldest) = self.writes.first_entry()
            && now > oldest.get().ordered + LONGEST_WRITE
        {
            let mut write = oldest.remove();
            write.hear_outcome();
            totals.sent_again += write.times_sent.saturating_sub(1);
            totals.applied_with_key += u64::from(write.was_applied && write.agent.is_keyed());
            *match write.caller {
                Caller::Told(WriteOutcome::Answered(Code::OK)) => &mut totals.done,
                Caller::Told(WriteOutcome::Answered(_)) => &mut totals.refused,
                Caller::Told(WriteOutcome::Unconfirmed(_)) => &mut totals.unconfirmed,
                Caller::Told(WriteOutcome::NotSent(_)) => &mut totals.not_sent,
                Caller::Gone => &mut totals.abandoned,
                _ => panic!("its caller has no verdict: {write:?}"),
            } += 1;
        }
    }

    /// The write, with all that its caller has been told so far.
    fn current(&mut self, id: WriteId) -> &mut Write {
        let write = self.writes.get_mut(&id).expect("a write is over within `LONGEST_WRITE`");
        write.hear_outcome();
        write
    }
}

impl Write {
    fn hear_outcome(&mut self) {
        let Caller::Waiting(outcome) = &mut self.caller else { return };
        match outcome.try_recv() {
            Ok(outcome) => self.caller = Caller::Told(outcome),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Closed) => panic!("dropped without a word: {self:?}"),
        }
        self.check_outcome();
    }

    fn check_outcome(&self) {
        let is_true = match self.caller {
            Caller::Told(WriteOutcome::Answered(Code::OK)) => {
                self.was_applied && !(self.needs_verifying && self.has_missed_entry)
            }
            Caller::Told(WriteOutcome::Answered(_)) => !self.was_applied || self.spans_restart,
            Caller::Told(WriteOutcome::NotSent(_)) => self.times_sent == 0,
            _ => true,
        };
        assert!(is_true, "its caller was told otherwise: {self:?}");
    }
}
