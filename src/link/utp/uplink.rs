//! Keeps a client connected to its broker.

use std::io;
use std::pin::Pin;
use std::time::{Duration, Instant};

use metrics::Gauge;

use super::ClientId;
use super::client::{Client, Event};
use crate::input::TopicKeys;
use crate::link::connection::Connection;
use crate::link::redial::Redial;
use crate::link::session::Ended;
use crate::net::{self, Address, Stream};

type Dialling = Pin<Box<dyn Future<Output = io::Result<Stream>>>>;

pub(crate) struct Uplink {
    pub(crate) client: Client,
    broker: Address,
    client_id: ClientId,
    transport: Transport,
    redial: Redial,
}

enum Transport {
    Dialling(Dialling),
    Open(Connection),
}

impl Uplink {
    pub(crate) fn new(
        broker: Address,
        client_id: ClientId,
        keys: Option<TopicKeys>,
        is_up: Gauge,
    ) -> Self {
        Self {
            client: Client::new(Instant::now(), client_id.id.clone(), keys, fastrand::i32(1..)),
            transport: dial_after(Duration::ZERO, &broker),
            redial: Redial::new("uTP", &broker, is_up),
            broker,
            client_id,
        }
    }

    /// The next event, across any number of connections. Loses nothing if it is cancelled.
    pub(crate) async fn next(&mut self) -> Event {
        loop {
            match self.try_next().await {
                Ok(event) => return event,
                Err(cause) => {
                    self.client.disconnected();
                    self.transport =
                        dial_after(self.redial.ended(Instant::now(), &cause), &self.broker);
                }
            }
        }
    }

    /// The next event, or why the connection failed. After that, it is good only for closing.
    pub(crate) async fn try_next(&mut self) -> Result<Event, Ended> {
        // Not on the CONNACK itself: a broker may accept each connection and then answer nothing.
        if self.client.is_idle() {
            self.redial.connected(Instant::now());
        }
        loop {
            let event = match &mut self.transport {
                Transport::Open(connection) => connection.next_event(&mut self.client).await?,
                Transport::Dialling(dialling) => {
                    let stream = dialling.await?;
                    self.transport = Transport::Open(Connection::new(stream));
                    self.client.connect(Instant::now());
                    continue;
                }
            };
            match &event {
                Event::Acknowledged(..) | Event::Refused(..) => {
                    self.redial.connected(Instant::now())
                }
                Event::IdIssued(id) => {
                    // An id that cannot be kept is not used.
                    self.client.id = None;
                    self.client.id = Some(self.client_id.keep(id)?);
                    self.transport = dial_after(Duration::ZERO, &self.broker);
                }
                Event::Connected | Event::Messages(_) => {}
            }
            return Ok(event);
        }
    }

    /// The broker does not close its end after DISCONNECT, so this one does at once.
    pub(crate) async fn close(mut self) {
        if let Transport::Open(connection) = self.transport {
            connection.close(&mut self.client).await;
        }
    }
}

fn dial_after(pause: Duration, broker: &Address) -> Transport {
    let broker = broker.clone();
    Transport::Dialling(Box::pin(async move {
        tokio::time::sleep(pause).await;
        net::dial(&broker, None).await.map(|(stream, _)| stream)
    }))
}
