//! Requests to one device, one at a time.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Answer, Error, Payload, Request, Settings, Target, Transactions, Transport, batches};
use crate::wire::{Body, Code, Direction, Element, Index, MAX_ELEMENTS, Reading, Value};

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
}

impl Client {
    pub(super) fn new(transport: Transport, target: Target) -> Self {
        Self {
            transactions: transport.transactions(),
            transport,
            target,
            oversized: VecDeque::new(),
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
    /// or the path to it needs that.
    pub async fn read<'a>(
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
    pub async fn write<'a>(
        &mut self,
        values: &[(impl Copy + Into<Element<'a>>, Value<'_>)],
    ) -> Result<Vec<Code>, Error> {
        let batches = batches(Direction::Request, values, |(element, value)| {
            format!("{}:{value}:", (*element).into()).len()
        });
        self.send_writes(
            batches.map(|batch| Request::write_values(None, batch)).collect::<Result<_, _>>()?,
        )
        .await
    }

    pub(super) async fn send_writes(&mut self, requests: Vec<Request>) -> Result<Vec<Code>, Error> {
        let mut codes = Vec::new();
        for request in requests {
            self.ask(request, |answer| {
                if let Payload::Body(Body::WriteAnswer(items)) = answer.body {
                    codes.extend_from_slice(&items);
                }
            })
            .await?;
        }
        Ok(codes)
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

    pub(super) async fn answers_at_once(&mut self, request: Request) -> bool {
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
