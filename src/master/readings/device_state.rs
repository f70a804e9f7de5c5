//! What the master keeps for one device, and how much of it outlives a reload.

use std::collections::HashMap;
use std::sync::Arc;

use super::connection::Connection;
use super::{DownCause, Health, Identity, IdentityPart, RttHistory, Status};
use crate::list::ExchangeList;
use crate::master::Device;
use crate::master::catalog::{Basis, Layouts};

pub(super) struct DeviceState {
    /// Copied on write while a scrape holds it, so neither waits for the other.
    pub(super) status: Arc<Status>,
    pub(super) rtt_history: RttHistory,
    /// Boxed, since most devices are polled and never have one.
    pub(super) connection: Option<Box<Connection>>,
}

impl DeviceState {
    pub(super) fn new(device: &Device, layouts: &Layouts) -> Self {
        let mut identity = Identity::default();
        let health = match device.address() {
            Some(address) => {
                identity.set(IdentityPart::Address, &address.to_string());
                Health::Unknown
            }
            None => Health::Down(DownCause::NotConnected, Arc::new("it has not dialled in".into())),
        };
        let status = Status::new(layouts.get(device.given_list(), Basis::List), health, identity);
        Self { status: Arc::new(status), rtt_history: RttHistory::default(), connection: None }
    }

    /// The state for `device`, which is this one's device after a reload.
    pub(super) fn carry_over(
        &mut self,
        device: &Device,
        change: DeviceChange,
        layouts: &Layouts,
    ) -> Self {
        let connection = self.connection.take();
        let mut status = Arc::clone(&self.status);
        match change {
            DeviceChange::None => {}
            DeviceChange::ListOrProfile => {
                let status = Arc::make_mut(&mut status);
                let old = Arc::clone(&status.layout);
                let basis =
                    if device.profile.uses_catalog { old.basis.clone() } else { Basis::List };
                let layout = layouts.get(device.given_list(), basis);
                status.change_layout(Arc::clone(&layout), |entry| old.list.position_of(entry));
                for (position, reason) in layout.withheld() {
                    status.values.set(position, Err(reason.into()));
                }
            }
            DeviceChange::Connection => {
                let mut fresh = Self::new(device, layouts);
                Arc::make_mut(&mut fresh.status).counts = status.counts;
                return fresh;
            }
        }
        Self { status, rtt_history: self.rtt_history, connection }
    }
}

/// What a reload has changed about a device, its labels aside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DeviceChange {
    None,
    /// The values that still mean the same are kept.
    ListOrProfile,
    /// It is reached in another way, or must dial in again. Only its counters are kept.
    Connection,
}

/// Compares devices, and each pair of lists only once: thousands of devices share one.
#[derive(Default)]
pub(super) struct DeviceComparer {
    lists: HashMap<[*const ExchangeList; 2], ListComparison>,
}

#[derive(Clone, Copy)]
struct ListComparison {
    is_equal: bool,
    travels_alike: bool,
}

impl DeviceComparer {
    pub(super) fn compare(&mut self, old: &Device, new: &Device) -> DeviceChange {
        let pair = [&old.list, &new.list].map(Arc::as_ptr);
        let lists = *self.lists.entry(pair).or_insert_with(|| ListComparison {
            is_equal: old.list == new.list,
            travels_alike: old.list.travels_like(&new.list),
        });
        // A device that dials in sends all its values only as it connects.
        let must_redial = new.address().is_none() && !lists.travels_alike;
        if old.endpoint != new.endpoint || must_redial {
            DeviceChange::Connection
        } else if lists.is_equal && old.profile == new.profile {
            DeviceChange::None
        } else {
            DeviceChange::ListOrProfile
        }
    }
}
