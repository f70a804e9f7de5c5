//! From an admitted request's packet to that of its answer.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arrayvec::ArrayVec;

use super::extension;
use super::replays::{Progress, Replays, Seen, Share, Ticket, Writer};
use super::resolve::resolve;
use super::{DropReason, RawWrite, Requester, Rules};
use crate::agent::state::{Counters, Device};
use crate::list::{Access, ExchangeList};
use crate::wire::extension::{KeyNeeded, Mark, Query, Run};
use crate::wire::{
    Assignment, Body, Code, Command, Direction, Element, Elements, FormatError, Frame, Header,
    Index, MAX_ELEMENTS, NoValue, ParseError, Reading, Type, Value, Version, XteaKey,
};

pub(super) struct Interpreter {
    pub(super) rules: Arc<Rules>,
    pub(super) xtea_key: Option<XteaKey>,
    pub(super) counters: Counters,
    pub(super) replays: Replays,
    pub(super) run: Run,
}

#[derive(Clone, Copy)]
pub(super) struct Admitted<'a> {
    pub(super) now: Instant,
    pub(super) requester: Requester,
    pub(super) packet: &'a [u8],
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
    pub(super) ticket: Option<Ticket>,
    names_run: bool,
    /// For each write of the request, whether it has a guard.
    guarded: ArrayVec<bool, MAX_ELEMENTS>,
}

impl Interpreter {
    pub(super) fn new(rules: Arc<Rules>, now: Instant) -> Self {
        // The hasher's keys are random. The time helps a device that has just booted without entropy.
        let run = Run(RandomState::new().hash_one(SystemTime::now()).cast_signed() & i64::MAX);
        let (counters, replays) = (Counters::new(now), Replays::default());
        Self { rules, xtea_key: None, counters, replays, run }
    }

    /// Appends the answer to `out`, if there is one yet. `scratch` holds a deciphered payload.
    pub(super) fn interpret(
        &mut self,
        device: &impl Device,
        request: Admitted<'_>,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Admitted { now, requester, packet } = request;
        let frame = Frame::parse(packet)?;
        if frame.direction == Direction::Answer {
            return Err(DropReason::NotRequest);
        }
        if requester.is_replaying() && frame.command != Command::Write {
            return Err(DropReason::Replayed);
        }
        if let Command::CatalogPage | Command::LongRead = frame.command {
            self.answer_extension(device, &frame, request, scratch, out)?;
            return Ok(Outcome::Answered);
        }
        let header = frame.header;
        match &frame.body(self.cipher_for(requester), scratch)? {
            Body::ReadRequest(elements) => {
                self.answer_with(now, requester, (header, Command::Read), out, |this, out| {
                    elements
                        .write_readings(|each| this.read(device, each, header.version, now), out)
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

    /// Appends the answer to a write, given a code for each of its values. If one has none,
    /// neither the write nor a repeat of it is answered.
    pub(super) fn answer_write(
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
        if ticket.is_none_or(|ticket| self.replays.end(now, ticket, progress))
            && let Some(codes) = codes
        {
            self.answer(now, requester, header, &Body::WriteAnswer(codes), out);
        }
    }

    /// XTEA is for packets outside a session.
    fn cipher_for(&self, requester: Requester) -> Option<&XteaKey> {
        self.xtea_key.as_ref().filter(|_| requester.session().is_none())
    }

    fn answer_extension(
        &mut self,
        device: &impl Device,
        frame: &Frame<'_>,
        Admitted { now, requester, .. }: Admitted<'_>,
        scratch: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<(), ParseError> {
        let key = self.cipher_for(requester);
        let query = Query::parse(frame.command, frame.clear_payload(key, scratch)?)?;
        let catalog = device.catalog().ok_or(ParseError::Command)?;
        self.answer_with(now, requester, (frame.header, frame.command), out, |_, out| {
            extension::answer(query, catalog, device, now, out);
            Ok(())
        });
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
            Run::INDEX if device.catalog().is_some() => self.run.value(),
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
                Ok(self.replays.look_up(now, key, share, packet))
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

    /// Appends an answer around what `payload` appends.
    fn answer_with(
        &mut self,
        now: Instant,
        requester: Requester,
        (header, command): (Header, Command),
        out: &mut Vec<u8>,
        payload: impl FnOnce(&Self, &mut Vec<u8>) -> Result<(), FormatError>,
    ) {
        let (shape, key) = ((Direction::Answer, command), self.cipher_for(requester));
        // This cannot fail: values are checked on their way in, and ten of the longest fit.
        if Frame::write(header, shape, key, out, |out| payload(self, out)).is_ok() {
            self.counters.count_answer(now);
        }
    }
}
