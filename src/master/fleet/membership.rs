//! The single owner of the fleet's membership. Merges listed devices with those found by sweeps,
//! gives each a stable id, and reports the changes.

use std::sync::Arc;

use super::Fleet;
use super::device::Device;
use super::found::FoundDevices;

/// Identifies a device for as long as its name stays in the fleet. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DeviceId {
    slot: u32,
    /// How many devices had the slot before.
    generation: u32,
}

impl DeviceId {
    /// An index into a table of devices. Unique at any time, and reused to keep tables dense.
    pub(crate) const fn slot(self) -> usize {
        self.slot as usize
    }
}

pub(crate) enum Change {
    Added(DeviceId, Device),
    Changed(DeviceId, Device),
    Gone(DeviceId),
}

/// The fleet at one moment, with its found devices.
#[derive(Clone)]
pub(crate) struct Members {
    pub(crate) fleet: Arc<Fleet>,
    /// The id of each device, in the order of `fleet.devices`.
    pub(crate) ids: Arc<[DeviceId]>,
}

pub(crate) struct Membership {
    /// From the fleet file and its inventories.
    listed: Arc<Fleet>,
    pub(in crate::master) found: FoundDevices,
    reloads: u64,
    /// The members that `take_changes` last returned.
    members: Option<Members>,
    /// Ids whose slots are free.
    unused: Vec<DeviceId>,
    slots: u32,
}

impl Membership {
    pub(crate) fn new(listed: Fleet) -> Self {
        warn_of_source_port(&listed);
        let (found, listed) = (FoundDevices::new(Arc::clone(&listed.networks)), Arc::new(listed));
        Self { listed, found, reloads: 0, members: None, unused: Vec::new(), slots: 0 }
    }

    /// Replaces the listed devices after a full reload of all files.
    pub(crate) fn reload(&mut self, listed: Fleet) {
        warn_of_source_port(&listed);
        self.reloads += 1;
        self.update(listed);
    }

    /// Replaces the listed devices without counting a reload, as when an inventory has changed.
    pub(crate) fn update(&mut self, mut listed: Fleet) {
        listed.share_lists_with(&self.listed);
        self.found.follow(Arc::clone(&listed.networks));
        self.listed = Arc::new(listed);
    }

    pub(crate) const fn reloads(&self) -> u64 {
        self.reloads
    }

    /// The fleet as it now is, and how that differs from what the last call gave.
    pub(crate) fn take_changes(&mut self) -> (Members, Vec<Change>) {
        let (before, found) = (self.members.take(), self.found.take_devices());
        let (old_devices, old_ids) = before
            .as_ref()
            .map_or_else(Default::default, |old| (&old.fleet.devices[..], &old.ids[..]));
        for device in &found {
            if old_devices.binary_search_by(|old| old.name.cmp(&device.name)).is_err() {
                tracing::info!("found {}", device.name);
            }
        }
        let fleet = self.joined(found);

        // Both are sorted by name, so one pass does.
        let mut olds = old_devices.iter().zip(old_ids.iter().copied()).peekable();
        let (mut ids, mut changes, mut gone) = (Vec::new(), Vec::new(), Vec::new());
        for device in &fleet.devices {
            while let Some((_, id)) = olds.next_if(|(old, _)| old.name < device.name) {
                gone.push(id);
            }
            let old = olds.next_if(|(old, _)| old.name == device.name);
            let id = old.map_or_else(|| self.new_id(), |(_, id)| id);
            match old {
                None => changes.push(Change::Added(id, device.clone())),
                Some((old, _)) if old.is_read_like(device) && old.labels == device.labels => {}
                Some(_) => changes.push(Change::Changed(id, device.clone())),
            }
            ids.push(id);
        }
        gone.extend(olds.map(|(_, id)| id));
        changes.extend(gone.iter().copied().map(Change::Gone));
        let successor = |id: DeviceId| DeviceId { generation: id.generation.wrapping_add(1), ..id };
        self.unused.extend(gone.into_iter().map(successor));
        (self.members.insert(Members { fleet, ids: ids.into() }).clone(), changes)
    }

    fn joined(&self, found: Vec<Device>) -> Arc<Fleet> {
        if found.is_empty() {
            return Arc::clone(&self.listed);
        }
        let mut fleet = Fleet::clone(&self.listed);
        fleet.devices.extend(found);
        fleet.devices.sort_by(|left, right| left.name.cmp(&right.name));
        Arc::new(fleet)
    }

    fn new_id(&mut self) -> DeviceId {
        self.unused.pop().unwrap_or_else(|| {
            self.slots += 1;
            DeviceId { slot: self.slots - 1, generation: 0 }
        })
    }
}

fn warn_of_source_port(fleet: &Fleet) {
    if fleet.sources.port.is_some() && !fleet.networks.all.is_empty() {
        tracing::warn!(
            "sweeps do not come from source-port: name each device that keeps to its first peer"
        );
    }
}
