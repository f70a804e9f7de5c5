//! Requests to one device, one at a time.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batching::{Group, write_batches};
use super::{Answer, Error, NoAnswer, Payload, Request, Settings, Target, Transactions, Transport};
use crate::wire::extension::{LongRead, Mark, Query, Run};
use crate::wire::{Body, Code, Element, Index, MAX_ELEMENTS, NoValue, Reading, Type, Value};

/// So many elements fit an unfragmented answer, even if each is the longest string.
const NEVER_FRAGMENTED: usize = 2;
const OVERSIZED_KEPT: usize = 64;

/// How many elements a request may have.
struct AtMost(usize);

/// Talks to one device, a request at a time. Dropping one of its futures abandons that request.
pub struct Client {
    transport: Transport,
    transactions: Transactions<()>,
    target: Target,
    /// The latest reads that went unanswered while a smaller one did not.
    oversized: VecDeque<Request>,
    /// Indices whose reads the device has ignored since it was last silent.
    pub(super) ignored: BTreeSet<Index>,
}

impl Client {
    pub(super) fn new(transport: Transport, target: Target) -> Self {
        Self {
            transactions: transport.transactions(),
            transport,
            target,
            oversized: VecDeque::new(),
            ignored: BTreeSet::new(),
        }
    }

    /// Where its requests go.
    pub fn address(&self) -> SocketAddr {
        self.target.address
    }

    /// Reads index 0, and returns how long the answer took.
    pub async fn ping(&mut self) -> Result<Duration, Error> {
        self.ask(Request::read([Index::PING])?, |answer| answer.elapsed).await
    }

    /// A reading for each of `elements`, which are asked for ten at a time, or fewer if the device
    /// or the path to it needs that. A string that is read by index from an agent with a catalog is
    /// exact, even with `{`, `}` or `:` in it.
    pub async fn read<'a>(
        &mut self,
        elements: &[impl Copy + Into<Element<'a>>],
    ) -> Result<Vec<Reading<'static>>, Error> {
        let mut readings =
            self.read_plainly(elements).await.inspect_err(|_| self.ignored.clear())?;
        let doubtful = elements.iter().zip(&mut readings).filter_map(|(&element, reading)| {
            let Element::Index(index) = element.into() else { return None };
            let is_doubtful = reading.as_ref().is_ok_and(Value::may_be_plain_form);
            (is_doubtful && index >= Index::FIRST_USER).then_some((index, reading))
        });
        let doubtful: Vec<_> = doubtful.collect();
        if !doubtful.is_empty() && self.has_mark().await? {
            for (index, reading) in doubtful {
                *reading = self.read_exact_string(index).await?;
            }
        }
        Ok(readings)
    }

    /// Only for a device that has just shown the mark.
    async fn read_exact_string(&mut self, index: Index) -> Result<Reading<'static>, Error> {
        let request = Request::extension(Query::LongRead { first: index, last: index });
        self.ask(request, |answer| {
            let Payload::LongRead(values) = answer.body else { return Err(NoValue::Nil) };
            let field = values.fields().next().unwrap_or_default();
            LongRead::reading(field, Type::String).map(Value::into_owned)
        })
        .await
    }

    pub(super) async fn has_mark(&mut self) -> Result<bool, Error> {
        let reading = self.read_optional(Mark::INDEX).await?;
        Ok(reading.as_ref().and_then(mark_in).is_some())
    }

    /// `None` if the device ignores reads of `index`, as some do for one that they lack.
    pub(crate) async fn read_optional(
        &mut self,
        index: Index,
    ) -> Result<Option<Reading<'static>>, Error> {
        if self.ignored.contains(&index) {
            return Ok(None);
        }
        // The first silence may be that of a device that has only just come up.
        for _ in 0..2 {
            if let Some(mut readings) = self.read_unless_ignored(&[index]).await? {
                return Ok(readings.pop());
            }
        }
        self.ignored.insert(index);
        Ok(None)
    }

    /// `None` if the device is silent about `indices`, and then answers a ping.
    async fn read_unless_ignored(
        &mut self,
        indices: &[Index],
    ) -> Result<Option<Vec<Reading<'static>>>, Error> {
        match self.read_plainly(indices).await {
            Err(Error::NoAnswer(silence))
                if !silence.is_about_keys()
                    && self.answers_at_once(Request::read([Index::PING])?).await =>
            {
                Ok(None)
            }
            outcome => outcome.map(Some).inspect_err(|_| self.ignored.clear()),
        }
    }

    async fn read_plainly<'a>(
        &mut self,
        elements: &[impl Copy + Into<Element<'a>>],
    ) -> Result<Vec<Reading<'static>>, Error> {
        let mut readings = Vec::with_capacity(elements.len());
        let mut unread: Vec<_> = elements.chunks(MAX_ELEMENTS).rev().collect();
        while let Some(batch) = unread.pop() {
            if let Err(AtMost(length)) = self.read_batch(batch, &mut readings).await? {
                unread.extend(batch.chunks(length).rev());
            }
        }
        Ok(readings)
    }

    /// The device's code for each of `values`, which are written in order, up to ten at a time. If
    /// one of them has no form on the wire, none is sent.
    ///
    /// No value is applied twice. Without a key, the device is first asked for its run, to which
    /// the write is then bound. One that has none gets each request only once.
    pub async fn write<'a>(
        &mut self,
        values: &[(impl Copy + Into<Element<'a>>, Value<'_>)],
    ) -> Result<Vec<Code>, Error> {
        let groups = values.iter().map(|(element, value)| [((*element).into(), value.borrowed())]);
        self.write_groups(&groups.collect::<Vec<_>>()).await
    }

    /// A code for each assignment. An error that has not left means that none was sent.
    pub(super) async fn write_groups<const N: usize>(
        &mut self,
        groups: &[Group<'_, N>],
    ) -> Result<Vec<Code>, Error> {
        let requests_for = |run| {
            let batches = write_batches(run, groups);
            batches
                .map(|batch| Request::write_values(run, batch.as_flattened()))
                .collect::<Result<Vec<_>, _>>()
        };
        let mut requests = requests_for(None)?;
        if self.target.session.is_none()
            && !requests.is_empty()
            && let Some(run) =
                self.read_run().await.map_err(|error| with_departure(error, false))?
        {
            requests = requests_for(Some(run))?;
        }
        let mut codes = Vec::new();
        for request in requests {
            let answered = self.ask(request, |answer| {
                if let Payload::Body(Body::WriteAnswer(items)) = answer.body {
                    codes.extend_from_slice(&items);
                }
            });
            if let Err(error) = answered.await {
                self.ignored.clear();
                return Err(if codes.is_empty() { error } else { with_departure(error, true) });
            }
        }
        Ok(codes)
    }

    /// To miss it costs a write only its repeats, so one silence is evidence enough.
    async fn read_run(&mut self) -> Result<Option<Run>, Error> {
        // In one request, so that both are of one device.
        let indices = [Mark::INDEX, Run::INDEX];
        if indices.iter().any(|index| self.ignored.contains(index)) {
            return Ok(None);
        }
        let Some(readings) = self.read_unless_ignored(&indices).await? else {
            self.ignored.insert(Run::INDEX);
            return Ok(None);
        };
        Ok(mark_in(&readings[0]).and(Run::from_reading(&readings[1])))
    }

    /// Appends a reading for each of `batch`, or none if it has to be asked for in parts.
    async fn read_batch<'a>(
        &mut self,
        batch: &[impl Copy + Into<Element<'a>>],
        readings: &mut Vec<Reading<'static>>,
    ) -> Result<Result<(), AtMost>, Error> {
        let request = Request::read(batch.iter().copied())?;
        if self.oversized.contains(&request) {
            return Ok(Err(AtMost(NEVER_FRAGMENTED)));
        }
        let outcome = self.ask(request.clone(), |answer| {
            let Payload::Body(Body::ReadAnswer(items)) = answer.body else { return Err(AtMost(1)) };
            readings.extend(items.iter().cloned().map(|item| item.map(Value::into_owned)));
            Ok(())
        });
        let outcome = outcome.await;
        if matches!(&outcome, Err(Error::NoAnswer(silence)) if !silence.is_about_keys())
            && batch.len() > NEVER_FRAGMENTED
            && self.answers_at_once(Request::read([batch[0]])?).await
        {
            self.oversized.truncate(OVERSIZED_KEPT - 1);
            self.oversized.push_front(request);
            return Ok(Err(AtMost(NEVER_FRAGMENTED)));
        }
        outcome
    }

    async fn answers_at_once(&mut self, request: Request) -> bool {
        let settings = Arc::new(Settings { retries: 0, ..Settings::clone(&self.target.settings) });
        self.exchange(Target { settings, ..self.target.clone() }, request, |_| ()).await.is_ok()
    }

    pub(super) async fn ask<T>(
        &mut self,
        request: Request,
        take: impl FnOnce(Answer<'_, ()>) -> T,
    ) -> Result<T, Error> {
        self.exchange(self.target.clone(), request, take).await
    }

    async fn exchange<T>(
        &mut self,
        target: Target,
        request: Request,
        take: impl FnOnce(Answer<'_, ()>) -> T,
    ) -> Result<T, Error> {
        let Self { transport, transactions, .. } = self;
        transactions.retain(Instant::now(), |_| false);
        transactions.submit(Instant::now(), target, request, ());
        let mut scratch = Vec::new();
        loop {
            let now = Instant::now();
            if let Some(((), failure)) = transactions.poll_failure(now) {
                return Err(failure.into());
            }
            transport.transmit(now, transactions);
            let Some(inbox) = transport.receive(transactions.next_wake()).await? else { continue };
            for (route, datagram) in inbox.datagrams() {
                match transactions.handle_datagram(
                    Instant::now(),
                    route.peer,
                    datagram,
                    &mut scratch,
                ) {
                    Ok(Some(answer)) => return Ok(take(answer)),
                    Ok(None) => {}
                    Err(reason) => tracing::debug!("dropped it: {reason}"),
                }
            }
        }
    }
}

pub(super) fn mark_in(reading: &Reading<'_>) -> Option<Mark> {
    let Ok(Value::String(text)) = reading else { return None };
    Mark::parse(text)
}

/// Makes the failure of one request say whether any of a whole write has left.
fn with_departure(error: Error, has_left: bool) -> Error {
    match error {
        Error::NoAnswer(silence) => NoAnswer { has_left, ..silence }.into(),
        other => other,
    }
}
