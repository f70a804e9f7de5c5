//! A client: reads and writes the values of one device.
//!
//! ```no_run
//! use marathontp::client::Client;
//! use marathontp::wire::{Index, Value};
//!
//! # async fn talk() -> Result<(), marathontp::client::Error> {
//! let mut pump = Client::connect("pump-1.example.net").await?;
//! let readings = pump.read(&[Index::SERIAL, Index(100)]).await?;
//! let codes = pump.write(&[(Index(110), Value::from(4.0))]).await?;
//! # Ok(())
//! # }
//! ```

mod builder;
mod outcome;
mod request;
mod settings;
mod transactions;
mod transport;

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub use builder::Builder;
pub use outcome::NoAnswer;
pub(crate) use outcome::{Answer, Stray, Trouble};
pub(crate) use request::Request;
pub(crate) use settings::Settings;
pub(crate) use transactions::ROOM_HELD;
pub(crate) use transactions::{Lane, Target, Transactions};
pub(crate) use transport::{SourceAddresses, Transport};

use crate::wire::{
    Body, Code, Element, Elements, FormatError, Index, MAX_ELEMENTS, Reading, Value,
};

/// Talks to one device, a request at a time. Dropping one of its futures abandons that request.
pub struct Client {
    transport: Transport,
    transactions: Transactions<()>,
    target: Target,
}

/// Why a request has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is malformed, or its host is unknown.
    #[error("cannot use the address `{address}`: {cause}")]
    Address {
        /// The address as it was given.
        address: String,
        /// What is wrong with it.
        cause: String,
    },
    /// The request has no form on the wire, so nothing was sent.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The device stayed silent. A write may still have been applied.
    #[error(transparent)]
    NoAnswer(#[from] NoAnswer),
    /// The socket failed.
    #[error(transparent)]
    Socket(#[from] io::Error),
}

impl Client {
    /// Starts to set up a client.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A client with the default settings: see [`Builder::connect`].
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder().connect(address).await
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
                    Err(stray) => tracing::debug!("dropped it: {stray}"),
                }
            }
        }
    }
}
