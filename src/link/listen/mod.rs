//! The master's acceptor for devices that dial in.

mod descriptors;
mod outcome;
mod telemetry;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

pub(crate) use self::descriptors::Descriptors;
pub(super) use self::outcome::AwaitedOutcome;
use self::telemetry::Telemetry;
use super::connection::{Connection, Turn};
use super::session::{Ended, Session};
use crate::master::readings::{FleetState, Presence, Readings, Update};
use crate::master::{Device, Fleet, WriteOrder};
use crate::net::{self, ConnectionLimit, ConnectionSlot, Listener, TlsServer};

/// From the accept to the login, TLS included.
const LOGIN_TIME: Duration = Duration::from_secs(10);

/// The master's end of a link. Its first event is the login.
pub(crate) trait Host: Session<Event: Send> + Send + Sized + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;

    /// A session by the fleet's settings, and the TLS that comes before it.
    fn open(now: Instant, fleet: &Fleet) -> Option<(Self, Option<TlsServer>)>;

    fn identify<'r>(
        first: &Self::Event,
        fleet_state: &'r FleetState,
    ) -> Result<&'r Device, LoginError>;

    fn refuse(&mut self, first: &Self::Event, refusal: &LoginError);

    /// Applies an event of a device that was let in, the first one too.
    fn take(
        &mut self,
        now: Instant,
        event: Self::Event,
        update: &mut Update<'_>,
    ) -> Result<(), Unlisted>;

    fn is_ready_to_write(&self) -> bool;

    fn write(&mut self, now: Instant, order: WriteOrder);
}

/// Why a connection is not let in.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LoginError {
    #[error("its first message is no login")]
    NoLogin,
    /// With who it claims to be.
    #[error("{0} gave the wrong key")]
    WrongKey(String),
    #[error("{0} is not in the fleet")]
    UnknownDevice(String),
    #[error("the master is short of file descriptors; raise its limit (LimitNOFILE)")]
    NoRoom,
    #[error("a reload has just changed the device")]
    Reloaded,
}

/// Names the topic or path of a value that has no entry.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unlisted(pub(super) String);

/// Takes connections for ever.
pub(crate) async fn serve<H: Host>(
    mut listener: Listener,
    readings: Arc<Readings>,
    descriptors: Descriptors,
) -> Infallible {
    let mut strangers = ConnectionLimit::new(descriptors.for_strangers());
    let telemetry = Telemetry::new(H::PROTOCOL, H::LABEL);
    let acceptor = Arc::new(Acceptor { readings, descriptors, telemetry });
    loop {
        let (stream, peer) = listener.accept().await;
        tokio::spawn(Arc::clone(&acceptor).receive::<H>(stream, peer, strangers.admit()));
    }
}

struct Acceptor {
    readings: Arc<Readings>,
    descriptors: Descriptors,
    telemetry: Telemetry,
}

/// A device that has logged in.
struct DeviceConnection<H> {
    connection: Connection,
    session: H,
    presence: Presence,
    _descriptor: OwnedSemaphorePermit,
}

enum TurnedAway {
    Refused(LoginError),
    Ended(Ended),
    CrowdedOut,
}

impl Acceptor {
    async fn receive<H: Host>(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        slot: ConnectionSlot,
    ) {
        // Boxed, so that an idle connection does not carry the room that a handshake took.
        let login = Box::pin(tokio::time::timeout(LOGIN_TIME, self.log_in::<H>(stream, peer)));
        let admitted = match slot.hold_during(login).await {
            Some(Ok(admitted)) => admitted,
            Some(Err(_)) => Err(TurnedAway::Ended(Ended::Silent(LOGIN_TIME))),
            None => Err(TurnedAway::CrowdedOut),
        };
        let mut connected = match admitted {
            Ok(connected) => connected,
            Err(cause) => return self.telemetry.turned_away(peer, &cause),
        };
        self.telemetry.came();
        let Err(cause) = self.attend(&mut connected).await;
        self.telemetry.left(&cause);
        connected.presence.leave(&cause.to_string());
        if let Ended::Replaced | Ended::Silent(_) = cause {
            Box::pin(connected.connection.close(&mut connected.session)).await;
        }
    }

    async fn log_in<H: Host>(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
    ) -> Result<Box<DeviceConnection<H>>, TurnedAway> {
        let opened = H::open(Instant::now(), &self.readings.fleet_state().fleet);
        let (mut session, tls) = opened.ok_or(TurnedAway::Refused(LoginError::Reloaded))?;
        let stream = net::answer(stream, tls).await;
        let mut connection = Connection::new(stream.map_err(|e| TurnedAway::Ended(e.into()))?);
        let first = connection.next_event(&mut session).await.map_err(TurnedAway::Ended)?;
        match self.admit::<H>(&first, peer) {
            Ok((presence, _descriptor)) => {
                let mut connected =
                    Box::new(DeviceConnection { connection, session, presence, _descriptor });
                self.hear(&mut connected, Some(first)).map_err(TurnedAway::Ended)?;
                Ok(connected)
            }
            Err(refusal) => {
                session.refuse(&first, &refusal);
                connection.close(&mut session).await;
                Err(TurnedAway::Refused(refusal))
            }
        }
    }

    fn admit<H: Host>(
        &self,
        first: &H::Event,
        peer: SocketAddr,
    ) -> Result<(Presence, OwnedSemaphorePermit), LoginError> {
        let fleet_state = self.readings.fleet_state();
        let device = H::identify(first, &fleet_state)?;
        let descriptor = self.descriptors.take().ok_or(LoginError::NoRoom)?;
        Ok((self.readings.connect(device, peer.ip()).ok_or(LoginError::Reloaded)?, descriptor))
    }

    async fn attend<H: Host>(
        &self,
        connected: &mut DeviceConnection<H>,
    ) -> Result<Infallible, Ended> {
        loop {
            let is_ready = connected.session.is_ready_to_write();
            tokio::select! {
                turn = connected.connection.turn(&mut connected.session) => {
                    if let Turn::Received(event) = turn? {
                        self.hear(connected, event)?;
                    }
                }
                order = connected.presence.next_write(), if is_ready => {
                    connected.session.write(Instant::now(), *order.ok_or(Ended::Replaced)?);
                }
            }
        }
    }

    fn hear<H: Host>(
        &self,
        connected: &mut DeviceConnection<H>,
        event: Option<H::Event>,
    ) -> Result<(), Ended> {
        let heard = connected.presence.update(|update| {
            update.up();
            if let Some(event) = event
                && let Err(unlisted) = connected.session.take(Instant::now(), event, update)
            {
                self.telemetry.ignored(update.device, &unlisted);
            }
        });
        heard.ok_or(Ended::Replaced)
    }
}
