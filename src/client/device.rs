//! Requests to one device, one at a time.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Answer, Error, Request, Target, Transactions, Transport};
use crate::wire::{Body, Code, Element, Elements, Index, MAX_ELEMENTS, Reading, Value};

/// Talks to one device, a request at a time. Dropping one of its futures abandons that request.
pub struct Client {
    transport: Transport,
    transactions: Transactions<()>,
    target: Target,
}

impl Client {
    pub(super) fn new(transport: Transport, target: Target) -> Self {
        Self { transactions: transport.transactions(), transport, target }
    }

    /// Where its requests go.
    pub fn address(&self) -> SocketAddr {
        self.target.address
    }

    /// Reads index 0, and returns how long the answer took.
    pub async fn ping(&mut self) -> Result<Duration, Error> {
        self.exchange(Request::read([Index::PING])?, |answer| answer.elapsed).await
    }

    /// A reading for each of `elements`, which are asked for ten at a time.
    pub async fn read<'a>(
        &mut self,
        elements: &[impl Copy + Into<Element<'a>>],
    ) -> Result<Vec<Reading<'static>>, Error> {
        let mut readings = Vec::with_capacity(elements.len());
        for elements in elements.chunks(MAX_ELEMENTS) {
            let body =
                Body::ReadRequest(Elements::new(elements.iter().map(|&element| element.into()))?);
            self.exchange(Request::new(&body)?, |answer| {
                if let Body::ReadAnswer(items) = answer.body {
                    readings.extend(items.iter().cloned().map(|item| item.map(Value::into_owned)));
                }
            })
            .await?;
        }
        Ok(readings)
    }

    /// The device's code for each of `values`, which are written in order, ten at a time. If one
    /// of them has no form on the wire, none is sent.
    pub async fn write<'a>(
        &mut self,
        values: &[(impl Copy + Into<Element<'a>>, Value<'_>)],
    ) -> Result<Vec<Code>, Error> {
        let requests: Vec<_> =
            values.chunks(MAX_ELEMENTS).map(Request::write_values).collect::<Result<_, _>>()?;
        let mut codes = Vec::with_capacity(values.len());
        for request in requests {
            self.exchange(request, |answer| {
                if let Body::WriteAnswer(items) = answer.body {
                    codes.extend_from_slice(&items);
                }
            })
            .await?;
        }
        Ok(codes)
    }

    async fn exchange<T>(
        &mut self,
        request: Request,
        take: impl FnOnce(Answer<'_, ()>) -> T,
    ) -> Result<T, Error> {
        let Self { transport, transactions, target } = self;
        transactions.retain(Instant::now(), |_| false);
        transactions.submit(Instant::now(), target.clone(), request, ());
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
                    Ok(answer) => return Ok(take(answer)),
                    Err(reason) => tracing::debug!("dropped it: {reason}"),
                }
            }
        }
    }
}
