//! Sessions on a virtual clock, with byte strings for a network.

use std::time::{Duration, Instant};

use super::session::{Ended, Session};

pub(super) struct Driven<S: Session> {
    pub(super) session: S,
    pub(super) now: Instant,
}

impl<S: Session> Driven<S> {
    /// `bytes` must be whole frames.
    pub(super) fn feed(&mut self, mut bytes: &[u8]) -> Result<Vec<S::Event>, Ended> {
        let mut events = Vec::new();
        while let before @ 1.. = bytes.len() {
            events.extend(self.session.handle_input(self.now, &mut bytes)?);
            assert!(bytes.len() < before, "a frame is cut short: {bytes:?}");
        }
        Ok(events)
    }

    /// Everything that is queued, waiting out any gaps.
    pub(super) fn sent(&mut self) -> Vec<u8> {
        let (outgoing, mut sent) = (self.session.outgoing(), Vec::new());
        while !outgoing.is_empty() {
            self.now = outgoing.held_until(self.now).unwrap_or(self.now);
            let frame = outgoing.due(self.now).unwrap().to_vec();
            outgoing.advance(self.now, frame.len());
            sent.extend(frame);
        }
        sent
    }

    /// Moves on to the next deadline, and says how far that was, to the second.
    pub(super) fn wait(&mut self) -> Result<u64, Ended> {
        let before = std::mem::replace(&mut self.now, self.session.deadline().unwrap());
        self.session.handle_timeout(self.now)?;
        Ok((self.now - before + Duration::from_millis(500)).as_secs())
    }
}

#[cfg(feature = "master")]
pub(super) use self::hosted::Hosted;

#[cfg(feature = "master")]
mod hosted {
    use std::net::Ipv4Addr;
    use std::sync::Arc;

    use tokio::sync::oneshot;

    use super::*;
    use crate::link::listen::{Host, LoginError};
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
        pub(in crate::link) fn hear(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Ended> {
            for event in self.host.feed(bytes)? {
                let Driven { session, now } = &mut self.host;
                if self.presence.is_none() {
                    match H::identify(&event, &self.readings.fleet_state()) {
                        Ok(device) => {
                            self.presence =
                                self.readings.connect(device, Ipv4Addr::LOCALHOST.into())
                        }
                        Err(refusal) => {
                            session.refuse(&event, self.refusal.insert(refusal));
                            session.say_goodbye();
                            break;
                        }
                    }
                }
                let taken = self
                    .presence
                    .as_ref()
                    .unwrap()
                    .update(|update| session.take(*now, event, update));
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
            let entry = self
                .readings
                .fleet_state()
                .device(DeviceIndex(0))
                .list
                .by_name(name)
                .unwrap()
                .clone();
            let ((done, verdict), value) = (oneshot::channel(), entry.parse_typed(text).unwrap());
            assert!(self.host.session.is_ready_to_write());
            self.host
                .session
                .write(self.host.now, WriteOrder { entry, value, deadline: self.host.now, done });
            verdict
        }
    }
}
