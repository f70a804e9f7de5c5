//! The connection of a device that has logged in.

use std::convert::Infallible;
use std::time::Instant;

use tokio::sync::OwnedSemaphorePermit;

use super::host::Host;
use super::telemetry::Telemetry;
use crate::link::connection::{Activity, Connection};
use crate::link::session::Ended;
use crate::list::{Entry, ExchangeList};
use crate::master::readings::Presence;
use crate::master::{WriteOrder, WriteOutcome};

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
        self.session.abort_write("the connection ended first");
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
                order = self.presence.next_write(is_ready) => {
                    self.write(*order.ok_or(Ended::Replaced)?);
                }
            }
        }
    }

    /// The order has its entry from the list of its time, which a reload may have replaced.
    pub(super) fn write(&mut self, order: WriteOrder) {
        let is_same =
            |entry: &Entry| entry.same_identity(&order.entry) && entry.topic == order.entry.topic;
        let is_listed = |list: &ExchangeList| list.by_name(&order.entry.id()).is_some_and(is_same);
        let reason = match self.presence.update(|update| is_listed(&update.status.layout.list)) {
            Some(true) => return self.session.write(Instant::now(), order),
            Some(false) => "a reload has changed the entry",
            None => "the connection ended first",
        };
        let _ = order.done.send(WriteOutcome::NotSent(reason.to_owned()));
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
