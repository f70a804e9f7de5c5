//! A fleet, and the latest status of each of its devices.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Audience, Change, EntryError, Health, Identity, Line, Now, Status, Trips, Update};
use crate::list::ExchangeList;
use crate::master::{Device, Fleet};

/// A device's place in one roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seat(pub(crate) usize);

pub(crate) struct Roster {
    pub(crate) fleet: Fleet,
    pub(super) cells: Vec<Mutex<Cell>>,
    audience: Arc<Audience>,
}

pub(super) struct Cell {
    /// Copied on write while a scrape holds it, so neither waits for the other.
    status: Arc<Status>,
    trips: Trips,
    pub(super) line: Option<Line>,
}

impl Roster {
    pub(super) fn new(fleet: Fleet, audience: Arc<Audience>) -> Self {
        let cells = fleet.devices.iter().map(|device| Mutex::new(Cell::new(device))).collect();
        Self { fleet, cells, audience }
    }

    /// The roster for `fleet`, with what this one knows of its devices. Also gives the new seat
    /// of each device whose address and settings stay the same.
    pub(super) fn succeeded_by(&self, fleet: Fleet) -> (Self, Vec<Option<Seat>>) {
        let mut new_seats = vec![None; self.cells.len()];
        let mut compared = HashMap::new();
        let mut old_devices = self.devices().peekable();
        let cells = fleet.devices.iter().enumerate().map(|(seat, device)| {
            while old_devices.next_if(|(_, old)| old.name < device.name).is_some() {}
            let Some((old_seat, old)) = old_devices.next_if(|(_, old)| old.name == device.name)
            else {
                return Cell::new(device);
            };
            let old_cell = &mut *self.cells[old_seat.0].lock();
            let profiles = (Arc::as_ptr(&old.profile), Arc::as_ptr(&device.profile));
            let (is_same, travels_alike) = *compared.entry(profiles).or_insert_with(|| {
                (old.profile == device.profile, old.list().travels_like(device.list()))
            });
            // A device that dials in sends all its values only as it connects.
            if old.reach != device.reach || (device.address().is_none() && !travels_alike) {
                let mut cell = Cell::new(device);
                Arc::make_mut(&mut cell.status).counts = old_cell.status.counts;
                old_cell.line = None;
                return cell;
            }
            let mut status = Arc::clone(&old_cell.status);
            if is_same {
                new_seats[old_seat.0] = Some(Seat(seat));
            } else if status.health == Health::Up {
                carry_values(Arc::make_mut(&mut status), old.list(), device.list());
            }
            Cell { status, trips: old_cell.trips, line: old_cell.line.take() }
        });
        let cells = cells.map(Mutex::new).collect();
        (Self { fleet, cells, audience: Arc::clone(&self.audience) }, new_seats)
    }

    /// Tells the observer of each device that is up here, and down or gone in `successor`.
    pub(super) fn announce_losses(&self, now: Now, successor: &Self, new_seats: &[Option<Seat>]) {
        let Some(observer) = &self.audience.observer else { return };
        let is_down = |seat| matches!(successor.status(seat).health, Health::Down(_));
        for (seat, device) in self.devices().filter(|(seat, _)| new_seats[seat.0].is_none()) {
            if self.status(seat).health == Health::Up
                && successor.find(&device.name).is_none_or(is_down)
            {
                observer.observe(now, device, Change::Up(false));
            }
        }
    }

    pub(crate) fn devices(&self) -> impl ExactSizeIterator<Item = (Seat, &Device)> {
        self.fleet.devices.iter().enumerate().map(|(seat, device)| (Seat(seat), device))
    }

    pub(crate) fn device(&self, seat: Seat) -> &Device {
        &self.fleet.devices[seat.0]
    }

    pub(crate) fn find(&self, name: &str) -> Option<Seat> {
        self.fleet.devices.binary_search_by(|device| (*device.name).cmp(name)).ok().map(Seat)
    }

    pub(crate) fn status(&self, seat: Seat) -> Arc<Status> {
        Arc::clone(&self.cells[seat.0].lock().status)
    }

    pub(crate) fn trips(&self, seat: Seat) -> Trips {
        self.cells[seat.0].lock().trips
    }

    pub(crate) fn update<T>(
        &self,
        seat: Seat,
        now: Now,
        change: impl FnOnce(&mut Update<'_>) -> T,
    ) -> T {
        let Cell { status, trips, .. } = &mut *self.cells[seat.0].lock();
        let (device, status) = (self.device(seat), Arc::make_mut(status));
        change(&mut Update { device, status, trips, audience: &self.audience, now })
    }
}

impl Cell {
    fn new(device: &Device) -> Self {
        let status = match device.address() {
            Some(address) => {
                let identity =
                    Identity { address: address.to_string().into(), ..Identity::default() };
                Status { identity: Arc::new(identity), ..Status::default() }
            }
            None => {
                Status { health: Health::Down("it has not dialled in".into()), ..Status::default() }
            }
        };
        Self { status: Arc::new(status), trips: Trips::default(), line: None }
    }
}

/// Lays the values out for `new`, keeping those that mean the same under it.
fn carry_values(status: &mut Status, old: &ExchangeList, new: &ExchangeList) {
    let carried = new.entries().iter().map(|entry| {
        let position =
            old.position(entry.index()).filter(|&position| entry.succeeds(old.at(position)));
        position.map_or(Err(EntryError::NotReported), |position| status.values[position.0].clone())
    });
    status.values = carried.collect();
}
