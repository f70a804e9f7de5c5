//! Takes on a new fleet, with what is known of the old one's devices.

use std::sync::Arc;
use std::time::Instant;

use super::Poller;
use super::revisions::NOT_FETCHED;
use crate::client::Session;
use crate::master::catalog::Basis;
use crate::master::poll::polled::{LONGEST_CARRIED, Polled, Standing, State};
use crate::master::poll::schedule::Phase;
use crate::master::poll::tag::Tag;
use crate::master::readings::{DeviceIndex, Now};
use crate::master::{Device, Fleet};

/// What the poller had for the device of the same name before a reload.
pub(super) enum Former {
    Unchanged(Polled),
    /// It has another list or other settings.
    Changed(Polled),
    /// It has another address, where another device may stand.
    Moved(Polled),
}

impl Poller {
    pub(in crate::master::poll) fn reload(&mut self, now: Now, fleet: Fleet) {
        let new_indices = self.readings.reload(now, fleet);
        let old_state = std::mem::replace(&mut self.fleet_state, self.readings.fleet_state());
        let new_index = |old: DeviceIndex| new_indices[old.0];
        self.schedule.reindex(new_index);
        self.names.reload(
            self.fleet_state.devices().filter_map(|(_, device)| device.address()),
            new_index,
        );
        self.transactions.retain(now.instant, |tag| match tag {
            Tag::Poll { index, .. } => new_index(*index).map(|new| *index = new).is_some(),
            Tag::Write(_) => true,
        });
        self.turns.retain(|(index, _)| new_index(*index).map(|new| *index = new).is_some());
        self.catalogs.set_limits(self.fleet_state.fleet.catalog_limits);
        self.writes.reload(&self.fleet_state);
        self.writes.cancel_stale(now.instant, &mut self.transactions);
        self.transactions.reset_limits();

        let new_state = Arc::clone(&self.fleet_state);
        let olds = old_state.devices().zip(std::mem::take(&mut self.devices));
        let formers = olds.filter_map(|((old_index, old), polled)| {
            if let Some(index) = new_index(old_index) {
                return Some((index, Former::Unchanged(polled)));
            }
            let index = new_state.find(&old.name)?;
            let has_moved = new_state.device(index).endpoint != old.endpoint;
            Some((index, if has_moved { Former::Moved(polled) } else { Former::Changed(polled) }))
        });
        self.follow_fleet_state(now.instant, formers);
        // Reloads may follow each other faster than a device's turn comes.
        new_state.devices().for_each(|(index, _)| self.expire_carried_values(now, index));
    }

    /// Keeps the state of the unchanged devices, and schedules the others.
    pub(super) fn follow_fleet_state(
        &mut self,
        now: Instant,
        formers: impl Iterator<Item = (DeviceIndex, Former)>,
    ) {
        let mut by_index: Vec<_> = self.fleet_state.devices().map(|_| None).collect();
        formers.for_each(|(index, former)| by_index[index.0] = Some(former));
        let new_devices =
            by_index.iter().filter(|former| !matches!(former, Some(Former::Unchanged(_)))).count();
        let devices = self.fleet_state.devices().zip(by_index).map(|((index, device), former)| {
            let has_answered_for_mark = matches!(&former, Some(Former::Changed(polled))
                if polled.plan.asks_for_mark && !polled.may_hide_catalog);
            let (shown, standing) = match former {
                Some(Former::Unchanged(polled)) => return polled,
                Some(Former::Changed(Polled { plan, standing, .. })) => {
                    let since = match standing {
                        Standing::Changed(earlier) => earlier,
                        _ => self.schedule.tick_at(now),
                    };
                    (plan.layout.basis.clone(), Standing::Changed(since))
                }
                Some(Former::Moved(Polled { plan, .. })) if plan.layout.has_mark() => {
                    (Basis::NoCatalog(NOT_FETCHED.into()), Standing::Unproven)
                }
                Some(Former::Moved(_)) | None => (Basis::List, Standing::Unproven),
            };
            let phase = Phase::of(&device.name);
            if device.address().is_some() {
                self.schedule.add(now, index, phase, device.profile.interval, new_devices);
            }
            let basis = basis_until_answered(device, shown.clone());
            if basis != shown {
                self.writes.hold(&device.name);
            }
            let layout = self.fleet_state.layouts.get(device.given_list(), basis);
            let plan = self.plans.get(&layout, device.profile.uses_catalog);
            let may_hide_catalog = device.profile.uses_catalog && !has_answered_for_mark;
            let session = Session::new(now, &device.name, &device.profile.settings);
            Polled { phase, plan, standing, may_hide_catalog, state: State::Idle, session }
        });
        self.devices = devices.collect();
        self.telemetry.devices.set(self.devices.len() as f64);
    }

    /// A change ends the poll under way, and the next may wait long for its handshake.
    pub(super) fn expire_carried_values(&mut self, now: Now, index: DeviceIndex) {
        let Standing::Changed(since) = self.devices[index.0].standing else { return };
        let device = self.fleet_state.device(index);
        if device.address().is_some()
            && self.schedule.tick_at(now.instant).since(since)
                > device.profile.interval * LONGEST_CARRIED
        {
            self.fleet_state.update(index, now, |update| update.forget());
        }
    }
}

/// What writes go by if the first poll of a new or changed device fails.
fn basis_until_answered(device: &Device, shown: Basis) -> Basis {
    match shown {
        _ if !device.profile.uses_catalog => Basis::List,
        // Only our agent has keys, and it has a catalog as a rule.
        Basis::List if device.profile.settings.key.is_some() => {
            Basis::NoCatalog(NOT_FETCHED.into())
        }
        shown => shown,
    }
}
