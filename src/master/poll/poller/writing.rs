//! Takes the orders to write to polled devices, and lets them go as polls end.

use std::sync::Arc;
use std::time::Instant;

use super::Poller;
use crate::client::Target;
use crate::list::Entry;
use crate::master::poll::polled::State;
use crate::master::poll::resolver::Resolution;
use crate::master::poll::tag::WriteId;
use crate::master::poll::writes::Recipient;
use crate::master::readings::{DeviceIndex, Now};
use crate::master::write_check::{OUTDATED, find_unchanged};
use crate::master::{WriteOrder, WriteOutcome};
use crate::secure::Role;
use crate::wire::Code;

impl Poller {
    pub(in crate::master::poll) fn write(&mut self, now: Now, name: &str, order: WriteOrder) {
        let (index, recipient) = match self.recipient(now.instant, name, &order.entry) {
            Ok(found) => found,
            Err(reason) => return drop(order.done.send(WriteOutcome::NotSent(reason))),
        };
        self.writes.admit(now.instant, recipient, order, &mut self.transactions);
        self.release_writes_once_identified(now, index);
    }

    pub(super) fn handle_write_answer(&mut self, now: Now, id: WriteId, codes: &[Code]) {
        let waiting = self.writes.handle_answer(now.instant, id, codes, &mut self.transactions);
        if let Some(index) = waiting.and_then(|name| self.fleet_state.find(&name)) {
            self.release_writes_once_identified(now, index);
        }
    }

    pub(super) fn release_writes(&mut self, now: Instant, index: DeviceIndex) {
        let name = &self.fleet_state.device(index).name;
        self.writes.release(now, name, &self.devices[index.0], &mut self.transactions);
    }

    fn release_writes_once_identified(&mut self, now: Now, index: DeviceIndex) {
        let polled = &self.devices[index.0];
        if polled.is_identified() || !self.fleet_state.device(index).profile.uses_catalog {
            self.release_writes(now.instant, index);
        } else if let State::Idle = polled.state {
            // Its next poll may be due long after the write.
            self.start(now, index, self.schedule.tick_at(now.instant));
        }
    }

    fn recipient(
        &mut self,
        now: Instant,
        name: &str,
        entry: &Entry,
    ) -> Result<(DeviceIndex, Recipient), String> {
        let index = self.fleet_state.find(name).ok_or(OUTDATED)?;
        let device = self.fleet_state.device(index);
        find_unchanged(&self.fleet_state, name, &device.endpoint, entry).ok_or(OUTDATED)?;
        if device.profile.settings.key.as_ref().is_some_and(|key| key.role() == Role::Read) {
            return Err("the master has a read-only key for this device".to_owned());
        }
        let address = device.address().ok_or(OUTDATED)?;
        let address = match self.names.resolve(now, address) {
            Resolution::Known(address) => address,
            Resolution::Pending => return Err(format!("{address} is not resolved yet")),
            Resolution::Failed(reason) => return Err(reason),
        };
        let (settings, class) =
            (Arc::clone(&device.profile.settings), self.devices[index.0].class());
        let (name, endpoint) = (Arc::clone(&device.name), device.endpoint.clone());
        let target =
            Target { address, settings, class, session: self.devices[index.0].session.clone() };
        Ok((index, Recipient { name, endpoint, target }))
    }
}
