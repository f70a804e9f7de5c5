//! From a datagram to its answer: who is let in, in clear or in a session, and what they are told.

#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arrayvec::ArrayVec;

use super::rate_limit::RateLimiter;
use super::replays::{Progress, Replays, Seen, Share, Ticket, Writer};
use super::{DropReason, Keys, RawWrite, Requester, Rules, reading};
use crate::agent::state::{Counters, Device};
use crate::list::{Access, ExchangeList};
use crate::secure::{self, Accepted, Acceptor, Rejection};
use crate::wire::extension::{KeyNeeded, Query, Run};
use crate::wire::{
    Assignment, Body, Code, Command, Direction, Elements, FormatError, Frame, Header, MAX_ELEMENTS,
    ParseError, Type, Value, XteaKey,
};

pub(crate) struct Responder {
    rules: Arc<Rules>,
    acceptor: Acceptor,
    xtea_key: Option<XteaKey>,
    limiter: RateLimiter,
    counters: Counters,
    replays: Replays,
    run: Run,
    /// An `Instant` lacks this, and the ages of sessions and remembered writes count it.
    suspended: Duration,
    /// Holds what has been deciphered.
    scratch: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) now: Instant,
    pub(crate) sender: SocketAddr,
    pub(crate) datagram: &'a [u8],
}

#[derive(Clone, Copy)]
struct Admitted<'a> {
    now: Instant,
    requester: Requester,
    packet: &'a [u8],
}

pub(crate) enum Outcome {
    /// The answer is in the buffer.
    Answered,
    /// The caller applies the writes in order, then has the responder answer.
    Write(PendingAnswer, Vec<RawWrite>),
}

/// What it takes to answer a write later.
#[derive(Debug)]
pub(crate) struct PendingAnswer {
    pub(crate) requester: Requester,
    header: Header,
    ticket: Option<Ticket>,
    names_run: bool,
    /// For each write of the request, whether it has a guard.
    guarded: ArrayVec<bool, MAX_ELEMENTS>,
}

impl Responder {
    pub(crate) fn new(rules: Arc<Rules>, keys: Keys, now: Instant) -> Self {
        let mut responder = Self {
            rules,
            acceptor: Acceptor::default(),
            xtea_key: None,
            limiter: RateLimiter::default(),
            counters: Counters::new(now),
            replays: Replays::default(),
            // The hasher's keys are random. The time helps a device that has just booted without entropy.
            run: Run(RandomState::new().hash_one(SystemTime::now()).cast_signed() & i64::MAX),
            suspended: Duration::ZERO,
            scratch: Vec::new(),
        };
        responder.set_keys(keys);
        responder
    }

    pub(crate) fn set_keys(&mut self, Keys { device, xtea }: Keys) {
        self.acceptor.set_keys(device);
        self.xtea_key = xtea;
    }

    /// `total` must never fall.
    pub(crate) fn set_time_in_suspend(&mut self, total: Duration) {
        self.suspended = total;
    }

    /// Appends the answer to `out`, if there is one yet. A datagram that is dropped for want of a
    /// key or a session gets a hint in its place.
    pub(crate) fn respond(
        &mut self,
        device: &impl Device,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        self.counters.received.increment();
        if !self.rules.may_read(request.sender.ip()) {
            return Err(DropReason::NotAllowed);
        }
        let (start, mut scratch) = (out.len(), std::mem::take(&mut self.scratch));
        let outcome = if secure::is_keyed(request.datagram) {
            self.respond_keyed(device, request, &mut scratch, out)
        } else {
            self.respond_in_clear(device, request, &mut scratch, out)
        };
        self.scratch = scratch;
        if let Err(reason) = outcome {
            if out.len() > start {
                self.counters.sent.increment();
            }
            if let DropReason::Malformed(_)
            | DropReason::NotRequest
            | DropReason::Rejected(Rejection::Malformed | Rejection::Forged) = reason
            {
                self.counters.failed.increment();
            }
        }
        outcome
    }

    /// Appends the answer to a write, given a code for each of its values. If one has none,
    /// neither the write nor a repeat of it is answered.
    pub(crate) fn answer_write(
        &mut self,
        now: Instant,
        PendingAnswer { requester, header, ticket, names_run, guarded }: PendingAnswer,
        codes: impl IntoIterator<Item = Option<Code>>,
        out: &mut Vec<u8>,
    ) {
        let codes = codes.into_iter().zip(guarded);
        let codes = codes
            .flat_map(|(code, has_guard)| std::iter::repeat_n(code, 1 + usize::from(has_guard)));
        let codes: Option<Vec<_>> =
            names_run.then_some(Some(Code::OK)).into_iter().chain(codes).collect();
        let codes = codes.and_then(|codes| Elements::new(codes).ok());
        let progress = codes.clone().map_or(Progress::Unconfirmed, Progress::Answered);
        if ticket.is_none_or(|ticket| self.replays.end(now + self.suspended, ticket, progress))
            && let Some(codes) = codes
        {
            self.answer(now, requester, header, &Body::WriteAnswer(codes), out);
        }
    }

    /// Treats a write that has not been applied as lost on its way, so that a repeat is a new one.
    pub(crate) fn abandon_write(&mut self, pending: PendingAnswer) {
        pending.ticket.into_iter().for_each(|ticket| self.replays.forget(ticket));
    }

    /// In place of the random one, for a test that must repeat exactly.
    #[cfg(test)]
    pub(crate) fn set_run(&mut self, run: Run) {
        self.run = run;
    }

    #[cfg(test)]
    pub(crate) fn remembered_writes(&self) -> usize {
        self.replays.len()
    }

    #[cfg(test)]
    pub(crate) fn sessions(&self) -> usize {
        self.acceptor.sessions()
    }

    fn respond_in_clear(
        &mut self,
        device: &impl Device,
        Request { now, sender, datagram }: Request<'_>,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let request = Admitted { now, requester: Requester::Address(sender), packet: datagram };
        self.within_limit(request, out, |this, out| {
            let frame = parse_request(datagram)?;
            if this.rules.may_use_clear(sender.ip()) {
                return this.interpret(device, request, &frame, scratch, out);
            }
            this.acceptor.name().into_iter().for_each(|name| KeyNeeded::write(name, &frame, out));
            Err(DropReason::KeyNeeded)
        })
    }

    fn respond_keyed(
        &mut self,
        device: &impl Device,
        Request { now, sender, datagram }: Request<'_>,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Accepted::Request(opened, packet) =
            self.acceptor.accept(now + self.suspended, datagram, scratch, out)?
        else {
            self.counters.sent.increment();
            return Ok(Outcome::Answered);
        };
        let request = Admitted { now, requester: Requester::Keyed(sender, opened), packet };
        self.within_limit(request, out, |this, out| {
            if !opened.is_replay {
                this.acceptor.take(now + this.suspended, opened);
            }
            let outcome =
                this.interpret(device, request, &parse_request(packet)?, &mut Vec::new(), out)?;
            if let Outcome::Write(..) = outcome {
                this.acceptor.hold_for_write(now + this.suspended, opened);
            }
            Ok(outcome)
        })
    }

    /// Has `answer` append to `out`, unless the requester has used up its allowance.
    fn within_limit(
        &mut self,
        Admitted { now, requester, .. }: Admitted<'_>,
        out: &mut Vec<u8>,
        answer: impl FnOnce(&mut Self, &mut Vec<u8>) -> Result<Outcome, DropReason>,
    ) -> Result<Outcome, DropReason> {
        let allowance = self.limiter.admit(now, requester, self.rules.rate_limit)?;
        let start = out.len();
        let outcome = answer(self, out);
        if let Some(allowance) = allowance.filter(|_| outcome.is_ok() || out.len() > start) {
            self.limiter.charge(now, allowance, out.len() - start);
        }
        outcome
    }

    /// `scratch` holds a payload that was under XTEA.
    fn interpret(
        &mut self,
        device: &impl Device,
        request: Admitted<'_>,
        frame: &Frame<'_>,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Admitted { now, requester, .. } = request;
        if requester.is_replaying() && frame.command != Command::Write {
            return Err(DropReason::Replayed);
        }
        let (header, key, run) = (frame.header, cipher_for(&self.xtea_key, requester), self.run);
        if let Command::CatalogPage | Command::LongRead = frame.command {
            let query = Query::parse(frame.command, frame.clear_payload(key, scratch)?)?;
            let catalog = device.catalog().ok_or(ParseError::Command)?;
            self.answer_with(now, requester, (header, frame.command), out, |_, out| {
                reading::answer_query(query, catalog, device, now, out);
                Ok(())
            });
            return Ok(Outcome::Answered);
        }
        match &frame.body(key, scratch)? {
            Body::ReadRequest(elements) => {
                self.answer_with(now, requester, (header, Command::Read), out, |counters, out| {
                    let read =
                        |each| reading::read(device, counters, run, each, header.version, now);
                    elements.write_readings(read, out)
                });
            }
            Body::WriteRequest(assignments) => {
                return self.write(device.list(), request, header, assignments, out);
            }
            Body::DiscoverRequest => {
                self.answer(now, requester, header, &self.introduce(device, requester), out);
            }
            _ => return Err(DropReason::NotRequest),
        }
        Ok(Outcome::Answered)
    }

    fn write(
        &mut self,
        list: &ExchangeList,
        request: Admitted<'_>,
        header: Header,
        assignments: &[Assignment<'_>],
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Admitted { now, requester, packet } = request;
        let (names_run, assignments) = match assignments {
            [Assignment { element, text }, rest @ ..] if *element == Run::INDEX.into() => {
                if Value::parse(Type::Long, text) != Ok(self.run.value()) {
                    return Err(DropReason::OtherRun);
                }
                (true, rest)
            }
            all => (false, all),
        };
        self.replays.expire(now + self.suspended);
        let is_bound_in_clear = match requester {
            Requester::Address(sender) if names_run => {
                // Not answered: another writer may have chanced on the same bytes.
                if self.replays.came_from_another(sender, packet) {
                    return Err(DropReason::OtherAddress);
                }
                true
            }
            _ => false,
        };
        let rights = self.rules.write_rights(requester);
        let writes = RawWrite::all_of(assignments, list, header.version, rights);
        let is_local_write = |write: &RawWrite| {
            let entry = write.index.ok().and_then(|index| list.get(index));
            entry.is_some_and(|entry| entry.access() == Access::LocalWrite)
        };
        let share =
            if writes.iter().all(is_local_write) { Share::OnlyLocalWrite } else { Share::Other };
        let seen = Writer::of(requester, rights).map(|writer| {
            let key = (writer, header.number);
            if requester.is_replaying() {
                self.replays.recall(key, packet).ok_or(DropReason::Replayed)
            } else {
                Ok(self.replays.look_up(key, share, packet))
            }
        });
        let ticket = match seen.transpose()? {
            None => None,
            Some(Seen::Never(ticket)) => Some(ticket),
            Some(Seen::Before(Progress::BeingApplied)) => return Err(DropReason::BeingApplied),
            Some(Seen::Before(Progress::Unconfirmed)) => return Err(DropReason::Unconfirmed),
            Some(Seen::Before(Progress::Answered(codes))) => {
                self.counters.retried.increment();
                self.answer(now, requester, header, &Body::WriteAnswer(codes), out);
                return Ok(Outcome::Answered);
            }
        };
        if let Some(ticket) = ticket.filter(|_| is_bound_in_clear) {
            self.replays.note_run_bound(ticket);
        }
        let guarded = writes.iter().map(|write| write.guard.is_some()).collect();
        Ok(Outcome::Write(PendingAnswer { requester, header, ticket, names_run, guarded }, writes))
    }

    /// Discovery is never under XTEA, so it gives these two values and never another.
    fn introduce<'d>(&self, device: &'d impl Device, requester: Requester) -> Body<'d> {
        let security_mode = Value::Byte(match requester.session() {
            Some(_) => KeyNeeded::SECURITY_MODE,
            None => self.xtea_key.is_some().into(),
        });
        Body::DiscoverAnswer(Elements::pair(
            Ok(device.list().identifier().into()),
            Ok(security_mode),
        ))
    }

    fn answer(
        &mut self,
        now: Instant,
        requester: Requester,
        header: Header,
        body: &Body<'_>,
        out: &mut Vec<u8>,
    ) {
        let (_, command) = body.shape();
        self.answer_with(now, requester, (header, command), out, |_, out| body.write_payload(out));
    }

    /// Appends an answer around what `payload` appends, sealed if the request was.
    fn answer_with(
        &mut self,
        now: Instant,
        requester: Requester,
        (header, command): (Header, Command),
        out: &mut Vec<u8>,
        payload: impl FnOnce(&Counters, &mut Vec<u8>) -> Result<(), FormatError>,
    ) {
        let (shape, key) = ((Direction::Answer, command), cipher_for(&self.xtea_key, requester));
        let packet = |out: &mut Vec<u8>| {
            Frame::write(header, shape, key, out, |out| payload(&self.counters, out))
        };
        let written = match requester.session() {
            Some(request) => self.acceptor.seal(now + self.suspended, request, out, packet),
            None => packet(out),
        };
        // This cannot fail: values are checked on their way in, and ten of the longest fit.
        if written.is_ok() {
            self.counters.count_answer(now);
        }
    }
}

fn parse_request(packet: &[u8]) -> Result<Frame<'_>, DropReason> {
    let frame = Frame::parse(packet)?;
    if frame.direction == Direction::Answer { Err(DropReason::NotRequest) } else { Ok(frame) }
}

/// XTEA is for packets outside a session.
fn cipher_for(key: &Option<XteaKey>, requester: Requester) -> Option<&XteaKey> {
    key.as_ref().filter(|_| requester.session().is_none())
}
