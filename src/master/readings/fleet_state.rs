//! A fleet, and the latest status of each of its devices.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Audience, Health, Identity, Line, Now, RttHistory, Status, StatusChange, Update};
use crate::master::{Device, Fleet};

/// A device's place in one fleet state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DeviceIndex(pub(crate) usize);

pub(crate) struct FleetState {
    pub(crate) fleet: Fleet,
    pub(super) cells: Vec<Mutex<Cell>>,
    audience: Arc<Audience>,
}

pub(super) struct Cell {
    /// Copied on write while a scrape holds it, so neither waits for the other.
    status: Arc<Status>,
    rtt_history: RttHistory,
    pub(super) line: Option<Line>,
}

impl FleetState {
    pub(super) fn new(fleet: Fleet, audience: Arc<Audience>) -> Self {
        let cells = fleet.devices.iter().map(|device| Mutex::new(Cell::new(device))).collect();
        Self { fleet, cells, audience }
    }

    /// The fleet state for `fleet`, with what this one knows of its devices. Also gives the new index
    /// of each device whose address and settings stay the same.
    pub(super) fn succeeded_by(&self, fleet: Fleet) -> (Self, Vec<Option<DeviceIndex>>) {
        let mut new_indices = vec![None; self.cells.len()];
        let mut compared = HashMap::new();
        let mut old_devices = self.devices().peekable();
        let cells = fleet.devices.iter().enumerate().map(|(index, device)| {
            while old_devices.next_if(|(_, old)| old.name < device.name).is_some() {}
            let Some((old_index, old)) = old_devices.next_if(|(_, old)| old.name == device.name)
            else {
                return Cell::new(device);
            };
            let old_cell = &mut *self.cells[old_index.0].lock();
            let lists = (Arc::as_ptr(&old.list), Arc::as_ptr(&device.list));
            let (is_same_list, travels_alike) = *compared
                .entry(lists)
                .or_insert_with(|| (old.list == device.list, old.list.travels_like(&device.list)));
            // A device that dials in sends all its values only as it connects.
            if old.endpoint != device.endpoint || (device.address().is_none() && !travels_alike) {
                let mut cell = Cell::new(device);
                Arc::make_mut(&mut cell.status).counts = old_cell.status.counts;
                old_cell.line = None;
                return cell;
            }
            let mut status = Arc::clone(&old_cell.status);
            if is_same_list && old.profile == device.profile {
                new_indices[old_index.0] = Some(DeviceIndex(index));
                Arc::make_mut(&mut status).list = Arc::clone(&device.list);
            } else {
                Arc::make_mut(&mut status).change_list(Arc::clone(&device.list));
            }
            Cell { status, rtt_history: old_cell.rtt_history, line: old_cell.line.take() }
        });
        let cells = cells.map(Mutex::new).collect();
        (Self { fleet, cells, audience: Arc::clone(&self.audience) }, new_indices)
    }

    /// Tells the observer of each device that is up here, and down or gone in `successor`.
    pub(super) fn announce_losses(
        &self,
        now: Now,
        successor: &Self,
        new_indices: &[Option<DeviceIndex>],
    ) {
        let Some(observer) = &self.audience.observer else { return };
        let is_down = |index| matches!(successor.status(index).health, Health::Down(_));
        for (index, device) in self.devices().filter(|(index, _)| new_indices[index.0].is_none()) {
            if self.status(index).health == Health::Up
                && successor.find(&device.name).is_none_or(is_down)
            {
                observer.observe(now, device, StatusChange::Up(false));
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
        Arc::clone(&self.cells[index.0].lock().status)
    }

    pub(crate) fn rtt_history(&self, index: DeviceIndex) -> RttHistory {
        self.cells[index.0].lock().rtt_history
    }

    pub(crate) fn update<T>(
        &self,
        index: DeviceIndex,
        now: Now,
        change: impl FnOnce(&mut Update<'_>) -> T,
    ) -> T {
        let Cell { status, rtt_history, .. } = &mut *self.cells[index.0].lock();
        let (device, status) = (self.device(index), Arc::make_mut(status));
        change(&mut Update { device, status, rtt_history, audience: &self.audience, now })
    }
}

impl Cell {
    fn new(device: &Device) -> Self {
        let (health, address) = match device.address() {
            Some(address) => (Health::Unknown, address.to_string().into()),
            None => (Health::Down("it has not dialled in".into()), Box::default()),
        };
        let identity = Identity { address, ..Identity::default() };
        let status = Status::new(Arc::clone(&device.list), health, identity);
        Self { status: Arc::new(status), rtt_history: RttHistory::default(), line: None }
    }
}
