//! The master's end of a link on a virtual clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::{Host, LoginError};
use crate::link::session::Ended;
use crate::link::testing::Driven;
use crate::master::readings::{DeviceIndex, EntryError, FleetState, slot_for};
use crate::master::{Device, Fleet, Received, WriteOrder, WriteOutcome};

/// A master's session for the first device of a fleet.
pub(in crate::link) struct Hosted<H: Host> {
    pub(in crate::link) host: Driven<H>,
    pub(in crate::link) refusal: Option<LoginError>,
    pub(in crate::link) unlisted: usize,
    /// What the device's state machine would be told.
    pub(in crate::link) received: Vec<Received>,
    fleet_state: Arc<FleetState>,
    is_logged_in: bool,
}

impl<H: Host> Hosted<H> {
    pub(in crate::link) fn new(fleet: Fleet) -> Self {
        let now = Instant::now();
        let host = Driven { session: H::open(now, &fleet).unwrap().0, now };
        let fleet_state = FleetState::unpolled(fleet);
        Self {
            host,
            refusal: None,
            unlisted: 0,
            received: Vec::new(),
            fleet_state,
            is_logged_in: false,
        }
    }

    /// Feeds `bytes` to the master's session, and returns the bytes that it sends back.
    pub(in crate::link) fn receive(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Ended> {
        let list = Arc::clone(&self.device().list);
        for event in self.host.feed(bytes)? {
            let session = &mut self.host.session;
            if !self.is_logged_in
                && let Err(refusal) = H::identify(&event, &self.fleet_state)
            {
                session.refuse(&event, self.refusal.insert(refusal));
                session.queue_disconnect();
                break;
            }
            self.is_logged_in = true;
            match session.interpret(event, &list) {
                Ok(content) => self.received.push(content),
                Err(_) => self.unlisted += 1,
            }
        }
        Ok(self.host.sent())
    }

    /// Each entry's latest value or error.
    pub(in crate::link) fn values(&self) -> Vec<String> {
        let shown = self.device().list.entries().iter().map(|entry| {
            let latest = self.received.iter().rev().find_map(|content| match content {
                Received::Value(index, reading) if *index == entry.index() => Some(reading),
                _ => None,
            });
            match latest.map_or(Err(EntryError::NotReported), |reading| slot_for(entry, reading)) {
                Ok(value) => value.to_string(),
                Err(error) => error.label().to_owned(),
            }
        });
        shown.collect()
    }

    pub(in crate::link) fn write(
        &mut self,
        name: &str,
        text: &str,
    ) -> oneshot::Receiver<WriteOutcome> {
        let Device { list, endpoint, .. } = self.device().clone();
        let entry = list.by_name(name).unwrap().clone();
        let ((done, outcome), value) = (oneshot::channel(), entry.parse_typed(text).unwrap());
        assert!(self.host.session.is_ready_to_write());
        let deadline = self.host.now + Duration::from_secs(5);
        let order = WriteOrder { entry, value, endpoint, instance: None, deadline, done };
        self.host.session.write(self.host.now, order);
        outcome
    }

    fn device(&self) -> &Device {
        self.fleet_state.device(DeviceIndex(0))
    }
}
