//! The master's end of the links on which devices dial in: it accepts each connection, sees it
//! through its login, and then carries values and writes.

mod host;
#[cfg(test)]
pub(super) mod testing;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) use self::host::Host;
use self::host::LoginFailure;
pub(super) use self::host::{Departure, LoginError, PendingWrite, Unlisted};
use super::connection::{Activity, Connection};
use super::session::Ended;
use crate::master::{Device, DeviceId, Master, Presence, Received, WriteOutcome};
use crate::net::{self, ConnectionLimit, ConnectionSlot, Listener, SharedSocket};
use crate::process::throttle::LogThrottle;
use crate::text::Printable;

/// The time allowed from accepting a connection to its login, including the TLS handshake.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

/// Accepts connections forever, and spawns a task for each.
pub(crate) async fn serve<H: Host>(
    mut listener: Listener,
    master: Master,
    descriptors: Descriptors,
) -> Infallible {
    let mut pending_logins = ConnectionLimit::new(descriptors.for_logins());
    let telemetry = ListenerMetrics::new(H::PROTOCOL, H::LABEL);
    let acceptor = Arc::new(Acceptor { master, descriptors, telemetry });
    loop {
        let (stream, peer) = listener.accept().await;
        tokio::spawn(Arc::clone(&acceptor).handle::<H>(stream, peer, pending_logins.admit()));
    }
}

struct Acceptor {
    master: Master,
    descriptors: Descriptors,
    telemetry: ListenerMetrics,
}

impl Acceptor {
    async fn handle<H: Host>(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        slot: ConnectionSlot,
    ) {
        // Boxed, so that the handshake's large future is freed after login, not kept in the task.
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

struct DeviceConnection<H> {
    connection: Connection,
    socket: SharedSocket,
    session: H,
    /// The device's configuration at the time of its login.
    device: Device,
    presence: Presence,
    _descriptor: OwnedSemaphorePermit,
}

impl<H: Host> DeviceConnection<H> {
    /// Takes the device's values and sends it writes, from its login until the connection ends.
    async fn run(mut self: Box<Self>, login: H::Event, telemetry: &ListenerMetrics) {
        telemetry.connected();
        let Err(cause) = self.exchange(login, telemetry).await;
        telemetry.disconnected(&cause);
        let Self { connection, socket, mut session, presence, _descriptor, .. } = *self;
        match session.abort_write() {
            Some((order, Departure::Left)) => {
                // Reset the connection before telling the caller, so that the kernel discards any
                // undelivered part of the write.
                let _ = socket.tcp().set_zero_linger();
                drop((connection, socket));
                order.end(WriteOutcome::unconfirmed(&cause));
                return presence.leave(cause.to_string()).await;
            }
            Some((order, Departure::Withdrawn)) => order.end(WriteOutcome::not_sent(&cause)),
            None => {}
        }
        presence.leave(cause.to_string()).await;
        if let Ended::Replaced | Ended::Silent(_) = cause {
            Box::pin(connection.close(&mut session)).await;
        }
    }

    async fn exchange(
        &mut self,
        login: H::Event,
        telemetry: &ListenerMetrics,
    ) -> Result<Infallible, Ended> {
        self.record(Some(login), telemetry).await;
        let mut is_writing = false;
        loop {
            tokio::select! {
                // Check `next_write` first, so that a replaced connection sends nothing more.
                biased;
                order = self.presence.next_write() => {
                    self.session.write(Instant::now(), *order.ok_or(Ended::Replaced)?);
                    is_writing = true;
                }
                activity = self.connection.drive(&mut self.session) => {
                    if let Activity::Received(event) = activity? {
                        self.record(event, telemetry).await;
                    }
                }
            }
            if is_writing && self.session.is_ready_to_write() {
                is_writing = false;
                self.presence.write_ended().await;
            }
        }
    }

    /// Tells the device's state machine that a frame came, and what it says.
    async fn record(&mut self, event: Option<H::Event>, telemetry: &ListenerMetrics) {
        let content = match event.map(|event| self.session.interpret(event, &self.device.list)) {
            Some(Ok(content)) => content,
            Some(Err(unlisted)) => {
                telemetry.ignored(&self.device, &unlisted);
                Received::Nothing
            }
            None => Received::Nothing,
        };
        self.presence.received(content, Instant::now() + self.session.longest_silence()).await;
    }
}

/// File descriptors kept back from dial-in connections, for HTTP, polling, DNS and reloads.
const RESERVED: usize = 384;
const MAX_PENDING_LOGINS: usize = 1024;
const LISTENERS: usize = 2;

#[derive(Clone)]
pub(crate) struct Descriptors {
    for_logins: usize,
    for_devices: Arc<Semaphore>,
}

impl Descriptors {
    /// Raises the open-file limit to its hard limit, and splits it between logins and devices.
    pub(crate) fn claim() -> io::Result<Self> {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
        let limit = usize::try_from(limit).unwrap_or(usize::MAX).min(Semaphore::MAX_PERMITS);
        let for_logins = (limit / 8).clamp(1, MAX_PENDING_LOGINS);
        let for_devices = limit.saturating_sub(RESERVED + LISTENERS * for_logins).max(limit / 8);
        Ok(Self { for_logins, for_devices: Arc::new(Semaphore::new(for_devices)) })
    }

    /// How many connections to one listener may wait to log in.
    fn for_logins(&self) -> usize {
        self.for_logins
    }

    fn take(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.for_devices).try_acquire_owned().ok()
    }
}

const CONNECTIONS: &str = "marathontp_master_link_connections";
const FAILED_LOGINS: &str = "marathontp_master_link_turned_away_total";
const ENDED: &str = "marathontp_master_link_ended_total";
const IGNORED: &str = "marathontp_master_link_ignored_total";

struct ListenerMetrics {
    protocol: &'static str,
    link: &'static str,
    connections: Gauge,
    ignored: Counter,
    /// Throttled separately from `device_log`, so that a port scan cannot hide a wrong key.
    connection_log: Mutex<LogThrottle>,
    device_log: Mutex<LogThrottle>,
}

impl ListenerMetrics {
    fn new(protocol: &'static str, link: &'static str) -> Self {
        describe_gauge!(CONNECTIONS, "Connections of devices that have logged in");
        describe_counter!(FAILED_LOGINS, "Connections that ended without a login, by reason");
        describe_counter!(ENDED, "Connections of devices that ended, by reason");
        describe_counter!(IGNORED, "Values for a topic or path that the device's list lacks");
        Self {
            protocol,
            link,
            connections: gauge!(CONNECTIONS, "link" => link),
            ignored: counter!(IGNORED, "link" => link),
            connection_log: Mutex::default(),
            device_log: Mutex::default(),
        }
    }

    fn connected(&self) {
        self.connections.increment(1);
    }

    fn disconnected(&self, cause: &Ended) {
        self.connections.decrement(1);
        counter!(ENDED, "link" => self.link, "reason" => cause.label()).increment(1);
    }

    fn login_failed(&self, peer: SocketAddr, cause: &LoginFailure) {
        let (reason, log, cause) = match cause {
            LoginFailure::Refused(refusal) => {
                (label(refusal), &self.device_log, refusal.to_string())
            }
            LoginFailure::Ended(ended) => (ended.label(), &self.connection_log, ended.to_string()),
            LoginFailure::Evicted => {
                ("crowded_out", &self.connection_log, "too many others wait to log in".to_owned())
            }
        };
        counter!(FAILED_LOGINS, "link" => self.link, "reason" => reason).increment(1);
        if let Some(skipped) = log.lock().admit(Instant::now()) {
            let (protocol, cause) = (self.protocol, Printable(&cause));
            tracing::warn!("no {protocol} login from {peer}: {cause}{skipped}");
        }
    }

    fn ignored(&self, device: &Device, Unlisted(what): &Unlisted) {
        self.ignored.increment(1);
        if let Some(skipped) = self.device_log.lock().admit(Instant::now()) {
            let (name, what) = (Printable(&device.name), Printable(what));
            tracing::warn!("{name} sent a value for {what}, which its list lacks{skipped}");
        }
    }
}

const fn label(refusal: &LoginError) -> &'static str {
    match refusal {
        LoginError::NoLogin => "no_login",
        LoginError::WrongKey(_) => "wrong_key",
        LoginError::UnknownDevice(_) => "unknown_device",
        LoginError::NoRoom => "no_room",
        LoginError::Reloaded => "replaced",
    }
}
