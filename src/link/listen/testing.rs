//! The master's end of a link on a virtual clock.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::{Host, LoginError};
use crate::link::session::Ended;
use crate::link::testing::Driven;
use crate::master::readings::{DeviceIndex, Presence, Readings};
use crate::master::{Fleet, WriteOrder, WriteOutcome};

/// A master's session for the first device of a fleet.
pub(in crate::link) struct Hosted<H: Host> {
    pub(in crate::link) host: Driven<H>,
    pub(in crate::link) refusal: Option<LoginError>,
    pub(in crate::link) unlisted: usize,
    readings: Arc<Readings>,
    presence: Option<Presence>,
}

impl<H: Host> Hosted<H> {
    pub(in crate::link) fn new(fleet: Fleet) -> Self {
        let now = Instant::now();
        let host = Driven { session: H::open(now, &fleet).unwrap().0, now };
        let readings = Arc::new(Readings::new(fleet, None));
        Self { host, refusal: None, unlisted: 0, readings, presence: None }
    }

    /// Gives the master's answer.
    pub(in crate::link) fn receive(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Ended> {
        for event in self.host.feed(bytes)? {
            let Driven { session, now } = &mut self.host;
            if self.presence.is_none() {
                match H::identify(&event, &self.readings.fleet_state()) {
                    Ok(device) => {
                        self.presence =
                            self.readings.connect(device, (Ipv4Addr::LOCALHOST, 1).into())
                    }
                    Err(refusal) => {
                        session.refuse(&event, self.refusal.insert(refusal));
                        session.queue_disconnect();
                        break;
                    }
                }
            }
            let taken =
                self.presence.as_ref().unwrap().update(|update| session.apply(*now, event, update));
            self.unlisted += usize::from(taken.unwrap().is_err());
        }
        Ok(self.host.sent())
    }

    /// Each entry's value or error.
    pub(in crate::link) fn values(&self) -> Vec<String> {
        let status = self.readings.fleet_state().status(DeviceIndex(0));
        let shown = status.values.iter().map(|slot| match slot {
            Ok(value) => value.to_string(),
            Err(error) => error.label().to_owned(),
        });
        shown.collect()
    }

    pub(in crate::link) fn write(
        &mut self,
        name: &str,
        text: &str,
    ) -> oneshot::Receiver<WriteOutcome> {
        let entry =
            self.readings.fleet_state().device(DeviceIndex(0)).list.by_name(name).unwrap().clone();
        let ((done, outcome), value) = (oneshot::channel(), entry.parse_typed(text).unwrap());
        assert!(self.host.session.is_ready_to_write());
        let deadline = self.host.now + Duration::from_secs(5);
        self.host
            .session
            .write(self.host.now, WriteOrder { entry, value, serial: None, deadline, done });
        outcome
    }
}
