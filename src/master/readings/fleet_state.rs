//! A fleet, and the latest status of each of its devices.

use std::sync::Arc;

use parking_lot::Mutex;

use super::device_state::{DeviceChange, DeviceComparer, DeviceState};
use super::notifier::Notifier;
use super::{Health, Now, RttHistory, Status, StatusChange, Update};
use crate::master::catalog::{Basis, Layout, Layouts};
use crate::master::{Device, Fleet};

/// A device's place in one fleet state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DeviceIndex(pub(crate) usize);

pub(crate) struct FleetState {
    pub(crate) fleet: Fleet,
    pub(crate) layouts: Arc<Layouts>,
    /// They give every shard's lists a say in the headings, whichever devices have them.
    _of_lists: Vec<Arc<Layout>>,
    pub(super) states: Vec<Mutex<DeviceState>>,
    pub(super) notifier: Arc<Notifier>,
}

impl FleetState {
    pub(super) fn new(fleet: Fleet, notifier: Arc<Notifier>) -> Self {
        let layouts = Arc::new(Layouts::default());
        let state = |device| Mutex::new(DeviceState::new(device, &layouts));
        let states = fleet.devices.iter().map(state).collect();
        Self::with_states(fleet, states, layouts, notifier)
    }

    fn with_states(
        fleet: Fleet,
        states: Vec<Mutex<DeviceState>>,
        layouts: Arc<Layouts>,
        notifier: Arc<Notifier>,
    ) -> Self {
        let of_lists = fleet.lists.values().map(|list| layouts.get(Some(list), Basis::List));
        Self { _of_lists: of_lists.collect(), fleet, layouts, states, notifier }
    }

    /// The fleet state for `fleet`, with what this one knows of its devices. Also gives, by old
    /// index, the new index of each device that is unchanged.
    pub(super) fn succeeded_by(&self, fleet: Fleet) -> (Self, Vec<Option<DeviceIndex>>) {
        let mut states = Vec::with_capacity(fleet.devices.len());
        let mut new_indices = vec![None; self.states.len()];
        let mut comparer = DeviceComparer::default();
        for (device, old_index) in self.match_by_name(&fleet.devices) {
            let Some(old_index) = old_index else {
                states.push(Mutex::new(DeviceState::new(device, &self.layouts)));
                continue;
            };
            let change = comparer.compare(self.device(old_index), device);
            if change == DeviceChange::None {
                new_indices[old_index.0] = Some(DeviceIndex(states.len()));
            }
            let state = self.states[old_index.0].lock().carry_over(device, change, &self.layouts);
            states.push(Mutex::new(state));
        }
        let (layouts, notifier) = (Arc::clone(&self.layouts), Arc::clone(&self.notifier));
        (Self::with_states(fleet, states, layouts, notifier), new_indices)
    }

    /// Each of `devices` with the index that its name has here. Both are sorted, so one pass does.
    fn match_by_name<'a>(
        &self,
        devices: &'a [Device],
    ) -> impl Iterator<Item = (&'a Device, Option<DeviceIndex>)> {
        let mut own = self.devices().peekable();
        devices.iter().map(move |device| {
            while own.next_if(|(_, own)| own.name < device.name).is_some() {}
            (device, own.next_if(|(_, own)| own.name == device.name).map(|(index, _)| index))
        })
    }

    /// A scrape may hold on to this fleet state for long after a reload has replaced it.
    pub(super) fn end_connections(&self) {
        self.states.iter().for_each(|state| state.lock().connection = None);
    }

    /// Tells the observer of each device that is up here, and down or gone in `successor`.
    pub(super) fn announce_losses(
        &self,
        now: Now,
        successor: &Self,
        new_indices: &[Option<DeviceIndex>],
    ) {
        if !self.notifier.has_observer() {
            return;
        }
        let is_down = |index| matches!(successor.status(index).health, Health::Down(..));
        for (index, device) in self.devices().filter(|(index, _)| new_indices[index.0].is_none()) {
            if self.status(index).health == Health::Up
                && successor.find(&device.name).is_none_or(is_down)
            {
                self.notifier.notify(now, device, StatusChange::Up(false));
            }
        }
    }

    pub(crate) fn devices(&self) -> impl ExactSizeIterator<Item = (DeviceIndex, &Device)> {
        self.fleet.devices.iter().enumerate().map(|(index, device)| (DeviceIndex(index), device))
    }

    pub(crate) fn device(&self, index: DeviceIndex) -> &Device {
        &self.fleet.devices[index.0]
    }

    pub(crate) fn find(&self, name: &str) -> Option<DeviceIndex> {
        self.fleet.devices.binary_search_by(|device| (*device.name).cmp(name)).ok().map(DeviceIndex)
    }

    pub(crate) fn status(&self, index: DeviceIndex) -> Arc<Status> {
        Arc::clone(&self.states[index.0].lock().status)
    }

    pub(crate) fn rtt_history(&self, index: DeviceIndex) -> RttHistory {
        self.states[index.0].lock().rtt_history
    }

    pub(crate) fn update<T>(
        &self,
        index: DeviceIndex,
        now: Now,
        change: impl FnOnce(&mut Update<'_>) -> T,
    ) -> T {
        let DeviceState { status, rtt_history, .. } = &mut *self.states[index.0].lock();
        let (device, status) = (self.device(index), Arc::make_mut(status));
        change(&mut Update { device, status, rtt_history, notifier: &self.notifier, now })
    }
}
