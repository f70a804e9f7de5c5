//! From a request to its answer.

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;

use super::extension;
use super::rate_limit::RateLimiter;
use super::replays::{Replays, Seen, Share, Ticket};
use super::resolve::resolve;
use super::{DropReason, RawWrite, Requester, Rules};
use crate::agent::state::{Counters, Device};
use crate::list::{Access, ExchangeList};
use crate::wire::extension::{Mark, Query};
use crate::wire::{
    Assignment, Body, Code, Command, Direction, Element, Elements, Frame, Header, Index,
    MAX_ELEMENTS, NoValue, ParseError, Reading, Value, Version, XteaKey,
};

pub(crate) struct Responder {
    limiter: RateLimiter,
    core: Core,
    /// Holds a deciphered payload.
    scratch: Vec<u8>,
}

struct Core {
    rules: Arc<Rules>,
    counters: Counters,
    replays: Replays,
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) now: Instant,
    pub(crate) sender: SocketAddr,
    pub(crate) datagram: &'a [u8],
}

pub(crate) enum Outcome {
    /// The answer is in the buffer.
    Answered,
    /// The caller applies the writes in order, then calls [`Responder::answer_write`].
    Write(PendingAnswer, Vec<RawWrite>),
}

/// What it takes to answer a write later.
#[derive(Debug)]
pub(crate) struct PendingAnswer {
    header: Header,
    ticket: Option<Ticket>,
    guarded: Guarded,
}

/// For each write of a request, whether it has a guard.
type Guarded = ArrayVec<bool, MAX_ELEMENTS>;

impl Responder {
    pub(crate) fn new(rules: Arc<Rules>, now: Instant) -> Self {
        let core = Core { rules, counters: Counters::new(now), replays: Replays::default() };
        Self { limiter: RateLimiter::default(), core, scratch: Vec::new() }
    }

    pub(crate) fn set_key(&mut self, key: Option<XteaKey>) {
        Arc::make_mut(&mut self.core.rules).key = key;
    }

    /// Appends the answer to `out`, if there is one yet.
    pub(crate) fn respond(
        &mut self,
        device: &impl Device,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Self { limiter, core, scratch } = self;
        let (now, sender) = (request.now, request.sender.ip());
        core.counters.received.increment();
        if !core.rules.may_read(sender) {
            return Err(DropReason::NotAllowed);
        }
        let allowance = limiter.allowance(sender, core.rules.rate_limit);
        if allowance.as_ref().is_some_and(|allowance| allowance.is_spent(now)) {
            return Err(DropReason::RateLimited);
        }

        let start = out.len();
        let outcome = core.interpret(device, request, scratch, out);
        match (&outcome, allowance) {
            (Ok(_), Some(allowance)) => allowance.charge(now, out.len() - start),
            (Err(DropReason::Malformed(_) | DropReason::NotRequest), _) => {
                core.counters.failed.increment()
            }
            _ => {}
        }
        outcome
    }

    /// Appends the answer to a write, given a code for each of its values.
    pub(crate) fn answer_write(
        &mut self,
        now: Instant,
        pending: PendingAnswer,
        codes: impl IntoIterator<Item = Code>,
        out: &mut Vec<u8>,
    ) {
        let codes = codes.into_iter().zip(pending.guarded);
        let codes = codes
            .flat_map(|(code, has_guard)| std::iter::repeat_n(code, 1 + usize::from(has_guard)));
        if let Ok(codes) = Elements::new(codes)
            && pending.ticket.is_none_or(|ticket| self.core.replays.answer(now, ticket, &codes))
        {
            self.core.answer(now, pending.header, &Body::WriteAnswer(codes), out);
        }
    }

    #[cfg(test)]
    pub(crate) fn remembered_writes(&self) -> usize {
        self.core.replays.len()
    }
}

impl Core {
    fn interpret(
        &mut self,
        device: &impl Device,
        request: Request<'_>,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let now = request.now;
        let frame = Frame::parse(request.datagram)?;
        if frame.direction == Direction::Answer {
            return Err(DropReason::NotRequest);
        }
        if let Command::CatalogPage | Command::LongRead = frame.command {
            self.answer_extension(device, &frame, now, scratch, out)?;
            return Ok(Outcome::Answered);
        }
        let version = frame.header.version;
        let answer = match &frame.body(self.rules.key.as_ref(), scratch)? {
            Body::ReadRequest(elements) => {
                Body::ReadAnswer(elements.map(|&element| self.read(device, element, version, now)))
            }
            Body::WriteRequest(assignments) => {
                return self.write(device.list(), request, frame.header, assignments, out);
            }
            Body::DiscoverRequest => self.introduce(device),
            _ => return Err(DropReason::NotRequest),
        };
        self.answer(now, frame.header, &answer, out);
        Ok(Outcome::Answered)
    }

    fn answer_extension(
        &mut self,
        device: &impl Device,
        frame: &Frame<'_>,
        now: Instant,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<(), ParseError> {
        let key = self.rules.key.as_ref();
        let query = Query::parse(frame.command, frame.clear_payload(key, scratch)?)?;
        let catalog = device.catalog().ok_or(ParseError::Command)?;
        let payload = |out: &mut Vec<u8>| {
            extension::answer(query, catalog, device, now, out);
            Ok(())
        };
        if Frame::write(frame.header, (Direction::Answer, frame.command), key, out, payload).is_ok()
        {
            self.counters.count_answer(now);
        }
        Ok(())
    }

    fn read<'d>(
        &self,
        device: &'d impl Device,
        element: Element<'_>,
        version: Version,
        now: Instant,
    ) -> Reading<'d> {
        let (list, counters) = (device.list(), &self.counters);
        let index = resolve(list, element, version).map_err(|error| NoValue::Code(error.code()))?;
        Ok(match index {
            Index::PING => Value::Boolean(true),
            Index::SERIAL => device.serial().into(),
            Index::IDENTIFIER => list.identifier().into(),
            Index::SENT => counters.sent.value(),
            Index::RECEIVED => counters.received.value(),
            Index::FAILED => counters.failed.value(),
            Index::RETRIED => counters.retried.value(),
            Index::SUCCESSFUL_PER_SECOND => counters.answers_in_last_second(now).into(),
            _ => {
                let mark = || Some(device.catalog()?.mark.as_str().into());
                let value = device.exact_value(index, now).map(Value::into_plain);
                value
                    .or_else(|| (index == Mark::INDEX).then(mark)?)
                    .ok_or(NoValue::Code(Code::NOT_FOUND))?
            }
        })
    }

    fn write(
        &mut self,
        list: &ExchangeList,
        request: Request<'_>,
        header: Header,
        assignments: &[Assignment<'_>],
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Request { now, sender, datagram } = request;
        let requester = Requester::Address(sender);
        let rights = self.rules.write_rights(requester);
        let writes = RawWrite::all_of(assignments, list, header.version, rights);
        let is_local_write = |write: &RawWrite| {
            let entry = write.index.ok().and_then(|index| list.get(index));
            entry.is_some_and(|entry| entry.access() == Access::LocalWrite)
        };
        let share =
            if writes.iter().all(is_local_write) { Share::OnlyLocalWrite } else { Share::Other };
        // A sender that can change nothing gets no record, so it cannot crowd out those that can.
        let seen = (rights.read_write || rights.local_write)
            .then(|| self.replays.look_up(now, (requester, header.number), share, datagram));
        let ticket = match seen {
            None => None,
            Some(Seen::Never(ticket)) => Some(ticket),
            Some(Seen::BeingApplied) => return Err(DropReason::BeingApplied),
            Some(Seen::Answered(codes)) => {
                self.counters.retried.increment();
                self.answer(now, header, &Body::WriteAnswer(codes), out);
                return Ok(Outcome::Answered);
            }
        };
        let guarded = writes.iter().map(|write| write.guard.is_some()).collect();
        Ok(Outcome::Write(PendingAnswer { header, ticket, guarded }, writes))
    }

    /// Discovery is answered in clear, so it gives these two values and never another.
    fn introduce<'d>(&self, device: &'d impl Device) -> Body<'d> {
        let security_mode = Value::Byte(self.rules.key.is_some().into());
        Body::DiscoverAnswer(Elements::pair(
            Ok(device.list().identifier().into()),
            Ok(security_mode),
        ))
    }

    fn answer(&mut self, now: Instant, header: Header, body: &Body<'_>, out: &mut Vec<u8>) {
        // This cannot fail: values are checked on their way in, and ten of the longest fit.
        if body.format(header, self.rules.key.as_ref(), out).is_ok() {
            self.counters.count_answer(now);
        }
    }
}
