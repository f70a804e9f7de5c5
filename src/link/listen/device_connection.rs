//! The connection of a device that has logged in.

use std::convert::Infallible;
use std::time::Instant;

use tokio::sync::OwnedSemaphorePermit;

use super::host::Host;
use super::telemetry::Telemetry;
use crate::link::connection::{Activity, Connection};
use crate::link::session::Ended;
use crate::master::readings::Presence;

pub(super) struct DeviceConnection<H> {
    pub(super) connection: Connection,
    pub(super) session: H,
    pub(super) presence: Presence,
    pub(super) _descriptor: OwnedSemaphorePermit,
}

impl<H: Host> DeviceConnection<H> {
    /// Takes the device's values and sends it writes, until the connection ends.
    pub(super) async fn run(mut self: Box<Self>, telemetry: &Telemetry) {
        telemetry.connected();
        let Err(cause) = self.exchange(telemetry).await;
        telemetry.disconnected(&cause);
        self.presence.leave(&cause.to_string());
        if let Ended::Replaced | Ended::Silent(_) = cause {
            Box::pin(self.connection.close(&mut self.session)).await;
        }
    }

    async fn exchange(&mut self, telemetry: &Telemetry) -> Result<Infallible, Ended> {
        loop {
            let is_ready = self.session.is_ready_to_write();
            tokio::select! {
                activity = self.connection.drive(&mut self.session) => {
                    if let Activity::Received(event) = activity? {
                        self.record(event, telemetry)?;
                    }
                }
                order = self.presence.next_write(), if is_ready => {
                    self.session.write(Instant::now(), *order.ok_or(Ended::Replaced)?);
                }
            }
        }
    }

    /// Notes in the readings that a frame came, and the value in it.
    pub(super) fn record(
        &mut self,
        event: Option<H::Event>,
        telemetry: &Telemetry,
    ) -> Result<(), Ended> {
        let recorded = self.presence.update(|update| {
            update.up();
            if let Some(event) = event
                && let Err(unlisted) = self.session.apply(Instant::now(), event, update)
            {
                telemetry.ignored(update.device, &unlisted);
            }
        });
        recorded.ok_or(Ended::Replaced)
    }
}
