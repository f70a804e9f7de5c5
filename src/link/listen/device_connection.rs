//! The connection of a device that has logged in.

use std::convert::Infallible;
use std::time::Instant;

use tokio::sync::OwnedSemaphorePermit;

use super::host::Host;
use super::pending_write::Departure;
use super::telemetry::Telemetry;
use crate::link::connection::{Activity, Connection};
use crate::link::session::Ended;
use crate::master::{Device, Presence, Received, WriteOutcome};
use crate::net::SharedSocket;

pub(super) struct DeviceConnection<H> {
    pub(super) connection: Connection,
    pub(super) socket: SharedSocket,
    pub(super) session: H,
    /// As the fleet had it at the login.
    pub(super) device: Device,
    pub(super) presence: Presence,
    pub(super) _descriptor: OwnedSemaphorePermit,
}

impl<H: Host> DeviceConnection<H> {
    /// Takes the device's values and sends it writes, from its login until the connection ends.
    pub(super) async fn run(mut self: Box<Self>, login: H::Event, telemetry: &Telemetry) {
        telemetry.connected();
        let Err(cause) = self.exchange(login, telemetry).await;
        telemetry.disconnected(&cause);
        let Self { connection, socket, mut session, presence, _descriptor, .. } = *self;
        match session.abort_write() {
            Some((order, Departure::Left)) => {
                // A reset drops what the kernel has yet to deliver. It comes before the caller is told.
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
        telemetry: &Telemetry,
    ) -> Result<Infallible, Ended> {
        self.record(Some(login), telemetry).await;
        let mut is_writing = false;
        loop {
            tokio::select! {
                // A connection that has lost its device sends nothing more.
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
    async fn record(&mut self, event: Option<H::Event>, telemetry: &Telemetry) {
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
