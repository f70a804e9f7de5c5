//! One life of an agent: the real responder and table, and a sink that may be slow or fail.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::network::Datagram;
use super::timeline::any_millis;
use super::values::{AgentId, EntryId, Origin, SETPOINT, any_agent_list, any_rows};
use super::writes::WriteLog;
use crate::agent::{
    CheckedWrite, Device, Outcome, PendingAnswer, Request, Responder, Rules, Table,
    respond_in_memory,
};
use crate::list::ExchangeList;
use crate::wire::Code;

pub(super) const SLOWEST_SINK_MILLIS: u64 = 2000;
/// How long an agent may remember a write that it has answered.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MOST_SESSIONS: usize = 4 * 64;

pub(super) struct VirtualAgent {
    id: AgentId,
    random: Rng,
    responder: Responder,
    table: Table,
    has_sink: bool,
    started: Instant,
    /// When it took each of the writes that it may still remember.
    recent_writes: VecDeque<Instant>,
}

pub(super) enum Reaction {
    Answer(Datagram),
    /// For [`VirtualAgent::finish_write`].
    Write(SlowWrite),
}

pub(super) struct SlowWrite {
    pub(super) done_at: Instant,
    /// When the life began that took it.
    life: Instant,
    sender: SocketAddr,
    answer: PendingAnswer,
    /// `None` if it is refused.
    write: Option<CheckedWrite>,
}

impl VirtualAgent {
    pub(super) fn start(now: Instant, id: AgentId, mut random: Rng) -> Self {
        let rules = Rules {
            writers: Some(vec!["10.0.0.0/8".parse().unwrap()]),
            clear_senders: id.is_keyed().then(Vec::new),
            ..Rules::default()
        };
        Self {
            id,
            responder: Responder::new(Arc::new(rules), id.keys(), now),
            table: Table::new(list_for(id, &mut random), id.serial(), now),
            has_sink: random.bool(),
            started: now,
            recent_writes: VecDeque::new(),
            random,
        }
    }

    /// Says whether that cost it its catalog.
    pub(super) fn reload(&mut self, now: Instant) -> bool {
        let had_catalog = self.table.catalog().is_some();
        self.table.reload(list_for(self.id, &mut self.random), now);
        had_catalog && self.table.catalog().is_none()
    }

    pub(super) fn change_rows(&mut self, now: Instant) {
        let list = Arc::clone(self.table.list());
        for (_, entry, _) in list.templates() {
            let found = any_rows(&mut self.random, self.id);
            self.table.update_rows(entry, |rows, binding| {
                rows.remove(|labels| found.iter().all(|(kept, _)| kept != labels));
                for (labels, value) in found {
                    assert!(rows.set(&labels, Some((value, now)), binding, now));
                }
            });
        }
    }

    pub(super) fn receive(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        log: &mut WriteLog,
    ) -> Option<Reaction> {
        let request = Request { now, sender: datagram.from, datagram: &datagram.bytes };
        let mut answer = Vec::new();
        let (mut slow, remembered) = (None, self.responder.remembered_writes());
        if self.has_sink {
            slow = self.respond_with_sink(request, &mut answer);
        } else {
            let writes = respond_in_memory(&mut self.responder, &self.table, request, &mut answer);
            writes.iter().flatten().for_each(|write| self.apply(now, write, log));
        }
        if datagram.written_value().is_some() {
            self.recent_writes.push_back(now);
        }
        // It forgets old writes as it takes a new one.
        if self.responder.remembered_writes() > remembered {
            self.check_memory(now);
        }
        assert!(self.responder.sessions() <= MOST_SESSIONS);
        slow.map(Reaction::Write).or(self.answer(datagram.from, answer).map(Reaction::Answer))
    }

    pub(super) fn finish_write(
        &mut self,
        now: Instant,
        slow: SlowWrite,
        log: &mut WriteLog,
    ) -> Option<Datagram> {
        if slow.life != self.started {
            return None;
        }
        slow.write.iter().for_each(|write| self.apply(now, write, log));
        let code = if slow.write.is_some() { Code::OK } else { Code::REFUSED };
        let mut answer = Vec::new();
        self.responder.answer_write(now, slow.answer, std::iter::repeat(Some(code)), &mut answer);
        self.answer(slow.sender, answer)
    }

    fn respond_with_sink(&mut self, request: Request<'_>, out: &mut Vec<u8>) -> Option<SlowWrite> {
        let Outcome::Write(answer, raw) = self.responder.respond(&self.table, request, out).ok()?
        else {
            return None;
        };
        let sink_works = self.random.u8(..5) > 0;
        Some(SlowWrite {
            done_at: request.now + any_millis(&mut self.random, 0..SLOWEST_SINK_MILLIS),
            life: self.started,
            sender: request.sender,
            answer,
            write: CheckedWrite::new(self.table.list(), raw.last()?).ok().filter(|_| sink_works),
        })
    }

    fn apply(&mut self, now: Instant, write: &CheckedWrite, log: &mut WriteLog) {
        log.applied(self.id, write.entry(), Origin::of(&write.value));
        // A blind write that went astray would pass for a value under a wrong name.
        if EntryId::of(write.entry()) == SETPOINT {
            self.table.write(write.entry(), write.value.clone(), now);
        }
    }

    fn check_memory(&mut self, now: Instant) {
        let kept_for = REMEMBERED_FOR + Duration::from_millis(SLOWEST_SINK_MILLIS);
        self.recent_writes.retain(|&taken| now <= taken + kept_for);
        let remembered = self.responder.remembered_writes();
        assert!(remembered <= self.recent_writes.len(), "an agent remembers {remembered} writes");
    }

    fn answer(&self, to: SocketAddr, bytes: Vec<u8>) -> Option<Datagram> {
        let mut from = self.id.address();
        if self.id.is_multihomed() {
            from.set_ip([10, 0, 1, self.id.0].into());
        }
        (!bytes.is_empty()).then_some(Datagram { from, to, bytes, request: None })
    }
}

fn list_for(id: AgentId, random: &mut Rng) -> Arc<ExchangeList> {
    Arc::new(ExchangeList::parse("agent", &any_agent_list(random, id)).unwrap())
}
