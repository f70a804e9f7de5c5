//! Whom to ask next, and who has been found. It is handed the time, and does no I/O.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpAddrRange;

use crate::client::Settings;
use crate::master::fleet::{Device, Network, Networks};

/// For one master.
pub(super) const MAX_FOUND: usize = 100_000;

pub(super) struct Roster {
    networks: Arc<Networks>,
    /// For each network.
    progress: Vec<Progress>,
    /// Networks take turns, so that a large one holds up no other.
    turn: usize,
    being_asked: HashSet<SocketAddr>,
    /// With the time at which each was last known to be there.
    found: BTreeMap<SocketAddr, Instant>,
    /// What the host names of the fleet's own devices stand for.
    resolved: HashSet<SocketAddr>,
    has_changed: bool,
}

#[derive(Clone, Copy)]
enum Progress {
    DueAt(Instant),
    /// With the addresses that are left.
    Sweeping(IpAddrRange),
}

/// The roster has [`MAX_FOUND`] devices.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Full;

impl Roster {
    pub(super) fn new(now: Instant, networks: Arc<Networks>) -> Self {
        Self {
            progress: vec![Progress::DueAt(now); networks.all.len()],
            networks,
            turn: 0,
            being_asked: HashSet::new(),
            found: BTreeMap::new(),
            resolved: HashSet::new(),
            has_changed: false,
        }
    }

    pub(super) fn networks(&self) -> Arc<Networks> {
        Arc::clone(&self.networks)
    }

    /// A sweep that is under way goes on, and the others start now. Found devices stay, unless
    /// their network is gone or the fleet now names them.
    pub(super) fn reload(&mut self, now: Instant, networks: Arc<Networks>) {
        let carried = |new: &Network| {
            let mut old = self.networks.all.iter().zip(&self.progress);
            match old.find(|(old, _)| (old.subnet, old.port) == (new.subnet, new.port)) {
                Some((_, &sweeping @ Progress::Sweeping(_))) => sweeping,
                _ => Progress::DueAt(now),
            }
        };
        self.progress = networks.all.iter().map(carried).collect();
        self.found.retain(|&address, _| networks.vacancy(address).is_some());
        self.networks = networks;
    }

    pub(super) fn next_address(&mut self, now: Instant) -> Option<(SocketAddr, Arc<Settings>)> {
        let count = self.progress.len();
        (0..count).find_map(|_| {
            self.turn = (self.turn + 1) % count;
            let address = self.next_in(now, self.turn)?;
            self.being_asked.insert(address);
            Some((address, Arc::new(self.networks.all[self.turn].profile.settings.for_sweep())))
        })
    }

    fn next_in(&mut self, now: Instant, place: usize) -> Option<SocketAddr> {
        let network = &self.networks.all[place];
        let mut hosts = match self.progress[place] {
            Progress::DueAt(due) if now < due => return None,
            Progress::DueAt(_) => network.subnet.hosts(),
            Progress::Sweeping(hosts) => hosts,
        };
        let next = hosts.by_ref().map(|ip| SocketAddr::new(ip, network.port)).find(|address| {
            let is_known = self.found.contains_key(address)
                || self.resolved.contains(address)
                || self.being_asked.contains(address);
            !is_known
                && self.networks.vacancy(*address).is_some_and(|vacancy| vacancy.place == place)
        });
        self.progress[place] =
            next.map_or(Progress::DueAt(now + network.every), |_| Progress::Sweeping(hosts));
        next
    }

    /// When there may be an address to ask. `None` without networks.
    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let due =
            |progress: &Progress| if let Progress::DueAt(due) = *progress { due } else { now };
        self.progress.iter().map(due).min()
    }

    pub(super) fn handle_silence(&mut self, address: SocketAddr) {
        self.being_asked.remove(&address);
    }

    /// No answer will come for the addresses that are being asked.
    pub(super) fn abandon_requests(&mut self) {
        self.being_asked.clear();
    }

    pub(super) fn handle_answer(&mut self, now: Instant, address: SocketAddr) -> Result<(), Full> {
        self.being_asked.remove(&address);
        // A reload or a lookup may have come since it was asked.
        if self.networks.vacancy(address).is_none() || self.resolved.contains(&address) {
            return Ok(());
        }
        if self.found.len() == MAX_FOUND {
            return Err(Full);
        }
        self.has_changed |= self.found.insert(address, now).is_none();
        Ok(())
    }

    /// One of the fleet's host names stands for `addresses`.
    pub(super) fn handle_lookup(&mut self, addresses: &[SocketAddr]) {
        for address in addresses {
            self.resolved.insert(*address);
            self.has_changed |= self.found.remove(address).is_some();
        }
    }

    /// All the host names together stand for no more than `addresses`.
    pub(super) fn retain_resolved(&mut self, addresses: &HashSet<SocketAddr>) {
        self.resolved.retain(|address| addresses.contains(address));
    }

    /// Drops the devices that have been down for their `forget-after`, and names them.
    pub(super) fn forget_silent(
        &mut self,
        now: Instant,
        is_down: impl Fn(&str) -> bool,
    ) -> Vec<String> {
        let mut forgotten = Vec::new();
        self.found.retain(|&address, last_seen| {
            let Some(vacancy) = self.networks.vacancy(address) else { return false };
            if !is_down(&vacancy.name) {
                *last_seen = now;
            }
            let stays = now < *last_seen + vacancy.network.forget_after;
            forgotten.extend((!stays).then_some(vacancy.name));
            stays
        });
        self.has_changed |= !forgotten.is_empty();
        forgotten
    }

    /// Whether devices have come or gone since [`take_devices`](Self::take_devices).
    pub(super) fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub(super) fn take_devices(&mut self) -> Vec<Device> {
        self.has_changed = false;
        self.found
            .keys()
            .filter_map(|&address| Some(self.networks.vacancy(address)?.into_device()))
            .collect()
    }
}
