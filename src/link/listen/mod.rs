//! The master's door for devices that dial in.

mod descriptors;
mod telemetry;
mod verdict;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

pub(crate) use self::descriptors::Descriptors;
use self::telemetry::Telemetry;
pub(super) use self::verdict::AwaitedVerdict;
use super::connection::{Connection, Turn};
use super::session::{Ended, Session};
use crate::master::readings::{Presence, Readings, Roster, Update};
use crate::master::{Device, Fleet, WriteOrder};
use crate::net::{self, Acceptor, Crowd, Listener, Place};

/// From the accept to the login, TLS included.
const LOGIN_TIME: Duration = Duration::from_secs(10);

/// The master's end of a link. Its first event is the login.
pub(crate) trait Host: Session<Event: Send> + Send + Sized + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;

    /// A session by the fleet's settings, and the TLS that comes before it.
    fn open(now: Instant, fleet: &Fleet) -> Option<(Self, Option<Acceptor>)>;

    fn identify<'r>(first: &Self::Event, roster: &'r Roster) -> Result<&'r Device, Refusal>;

    fn refuse(&mut self, first: &Self::Event, refusal: &Refusal);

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
pub(crate) enum Refusal {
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
    let mut strangers = Crowd::new(descriptors.for_strangers());
    let telemetry = Telemetry::new(H::PROTOCOL, H::LABEL);
    let door = Arc::new(Door { readings, descriptors, telemetry });
    loop {
        let (stream, peer) = listener.accept().await;
        tokio::spawn(Arc::clone(&door).receive::<H>(stream, peer, strangers.join()));
    }
}

struct Door {
    readings: Arc<Readings>,
    descriptors: Descriptors,
    telemetry: Telemetry,
}

/// A device that has logged in.
struct Guest<H> {
    connection: Connection,
    session: H,
    presence: Presence,
    _descriptor: OwnedSemaphorePermit,
}

enum TurnedAway {
    Refused(Refusal),
    Ended(Ended),
    CrowdedOut,
}

impl Door {
    async fn receive<H: Host>(self: Arc<Self>, stream: TcpStream, peer: SocketAddr, place: Place) {
        // Boxed, so that an idle connection does not carry the room that a handshake took.
        let login = Box::pin(tokio::time::timeout(LOGIN_TIME, self.log_in::<H>(stream, peer)));
        let admitted = match place.hold_during(login).await {
            Some(Ok(admitted)) => admitted,
            Some(Err(_)) => Err(TurnedAway::Ended(Ended::Silent(LOGIN_TIME))),
            None => Err(TurnedAway::CrowdedOut),
        };
        let mut guest = match admitted {
            Ok(guest) => guest,
            Err(cause) => return self.telemetry.turned_away(peer, &cause),
        };
        self.telemetry.came();
        let Err(cause) = self.attend(&mut guest).await;
        self.telemetry.left(&cause);
        guest.presence.leave(&cause.to_string());
        if let Ended::Replaced | Ended::Silent(_) = cause {
            Box::pin(guest.connection.close(&mut guest.session)).await;
        }
    }

    async fn log_in<H: Host>(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
    ) -> Result<Box<Guest<H>>, TurnedAway> {
        let opened = H::open(Instant::now(), &self.readings.roster().fleet);
        let (mut session, tls) = opened.ok_or(TurnedAway::Refused(Refusal::Reloaded))?;
        let stream = net::answer(stream, tls).await;
        let mut connection = Connection::new(stream.map_err(|e| TurnedAway::Ended(e.into()))?);
        let first = connection.next_event(&mut session).await.map_err(TurnedAway::Ended)?;
        match self.admit::<H>(&first, peer) {
            Ok((presence, _descriptor)) => {
                let mut guest = Box::new(Guest { connection, session, presence, _descriptor });
                self.hear(&mut guest, Some(first)).map_err(TurnedAway::Ended)?;
                Ok(guest)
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
    ) -> Result<(Presence, OwnedSemaphorePermit), Refusal> {
        let roster = self.readings.roster();
        let device = H::identify(first, &roster)?;
        let descriptor = self.descriptors.take().ok_or(Refusal::NoRoom)?;
        Ok((self.readings.connect(device, peer.ip()).ok_or(Refusal::Reloaded)?, descriptor))
    }

    async fn attend<H: Host>(&self, guest: &mut Guest<H>) -> Result<Infallible, Ended> {
        loop {
            let is_ready = guest.session.is_ready_to_write();
            tokio::select! {
                turn = guest.connection.turn(&mut guest.session) => {
                    if let Turn::Received(event) = turn? {
                        self.hear(guest, event)?;
                    }
                }
                order = guest.presence.next_write(), if is_ready => {
                    guest.session.write(Instant::now(), *order.ok_or(Ended::Replaced)?);
                }
            }
        }
    }

    fn hear<H: Host>(&self, guest: &mut Guest<H>, event: Option<H::Event>) -> Result<(), Ended> {
        let heard = guest.presence.update(|update| {
            update.up();
            if let Some(event) = event
                && let Err(unlisted) = guest.session.take(Instant::now(), event, update)
            {
                self.telemetry.ignored(update.device, &unlisted);
            }
        });
        heard.ok_or(Ended::Replaced)
    }
}
