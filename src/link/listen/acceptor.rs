//! Accepts connections, and sees each through its login.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

use super::descriptors::Descriptors;
use super::device_connection::DeviceConnection;
use super::error::{LoginError, LoginFailure};
use super::host::Host;
use super::telemetry::Telemetry;
use crate::link::connection::Connection;
use crate::link::session::Ended;
use crate::master::{Device, DeviceId, Master};
use crate::net::{self, ConnectionLimit, ConnectionSlot, Listener, SharedSocket};

/// From the accept to the login, TLS included.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

/// Takes connections for ever.
pub(crate) async fn serve<H: Host>(
    mut listener: Listener,
    master: Master,
    descriptors: Descriptors,
) -> Infallible {
    let mut pending_logins = ConnectionLimit::new(descriptors.for_logins());
    let telemetry = Telemetry::new(H::PROTOCOL, H::LABEL);
    let acceptor = Arc::new(Acceptor { master, descriptors, telemetry });
    loop {
        let (stream, peer) = listener.accept().await;
        tokio::spawn(Arc::clone(&acceptor).handle::<H>(stream, peer, pending_logins.admit()));
    }
}

struct Acceptor {
    master: Master,
    descriptors: Descriptors,
    telemetry: Telemetry,
}

impl Acceptor {
    async fn handle<H: Host>(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        slot: ConnectionSlot,
    ) {
        // Boxed, so that an idle connection does not carry the room that a handshake took.
        let login = Box::pin(tokio::time::timeout(LOGIN_TIMEOUT, self.log_in::<H>(stream, peer)));
        let failure = match slot.hold_during(login).await {
            Some(Ok(Ok((device, first)))) => return device.run(first, &self.telemetry).await,
            Some(Ok(Err(failure))) => failure,
            Some(Err(_)) => LoginFailure::Ended(Ended::Silent(LOGIN_TIMEOUT)),
            None => LoginFailure::Evicted,
        };
        self.telemetry.login_failed(peer, &failure);
    }

    async fn log_in<H: Host>(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
    ) -> Result<(Box<DeviceConnection<H>>, H::Event), LoginFailure> {
        let opened = H::open(Instant::now(), &self.master.readings.fleet_state().fleet);
        let (mut session, tls) = opened.ok_or(LoginFailure::Refused(LoginError::Reloaded))?;
        let socket = SharedSocket::new(stream);
        let stream = net::accept(socket.clone(), tls).await;
        let mut connection = Connection::new(stream.map_err(|e| LoginFailure::Ended(e.into()))?);
        let first = connection.next_event(&mut session).await.map_err(LoginFailure::Ended)?;
        match self.admit::<H>(&first) {
            Ok((id, device, _descriptor)) => {
                let presence = self.master.connect(id, &device, peer).await;
                let device =
                    DeviceConnection { connection, socket, session, device, presence, _descriptor };
                Ok((Box::new(device), first))
            }
            Err(refusal) => {
                session.refuse(&first, &refusal);
                connection.close(&mut session).await;
                Err(LoginFailure::Refused(refusal))
            }
        }
    }

    fn admit<H: Host>(
        &self,
        first: &H::Event,
    ) -> Result<(DeviceId, Device, OwnedSemaphorePermit), LoginError> {
        let fleet_state = self.master.readings.fleet_state();
        let index = H::identify(first, &fleet_state)?;
        let descriptor = self.descriptors.take().ok_or(LoginError::NoRoom)?;
        Ok((fleet_state.id(index), fleet_state.device(index).clone(), descriptor))
    }
}
