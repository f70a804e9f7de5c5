//! Whom to ask next, and who has been found. It is handed the time, and does no I/O.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpAddrRange;

use crate::client::Settings;
use crate::master::fleet::{Device, Network, Networks};

/// For one master.
pub(super) const MAX_FOUND: usize = 100_000;
/// A check for silent devices visits all that were found, so it is seldom made.
const LONGEST_BETWEEN_CHECKS: Duration = Duration::from_secs(30);

pub(super) struct Roster {
    networks: Arc<Networks>,
    /// For each network.
    progress: Vec<Progress>,
    /// Networks take turns, so that a large one holds up no other.
    turn: usize,
    being_asked: HashSet<SocketAddr>,
    found: BTreeMap<SocketAddr, Option<Outage>>,
    next_check: Instant,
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

#[derive(Clone, Copy)]
struct Outage {
    since: Instant,
    /// If this count moves, the device was up between two checks.
    good_polls: u64,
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
            next_check: now,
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
        (self.networks, self.next_check) = (networks, now);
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

    pub(super) fn handle_answer(&mut self, address: SocketAddr) -> Result<(), Full> {
        self.being_asked.remove(&address);
        // A reload or a lookup may have come since it was asked.
        if self.networks.vacancy(address).is_none() || self.resolved.contains(&address) {
            return Ok(());
        }
        if self.found.len() == MAX_FOUND {
            return Err(Full);
        }
        self.has_changed |= self.found.insert(address, None).is_none();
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

    /// Drops the devices that have been down for their `forget-after`, and names them. For one
    /// that is down, `good_polls_if_down` says how many of its polls have ever succeeded.
    pub(super) fn forget_silent(
        &mut self,
        now: Instant,
        good_polls_if_down: impl Fn(&str) -> Option<u64>,
    ) -> Vec<String> {
        if now < self.next_check {
            return Vec::new();
        }
        let periods = self.networks.all.iter().map(|network| network.forget_after / 10);
        self.next_check = now + periods.fold(LONGEST_BETWEEN_CHECKS, Duration::min);

        let mut forgotten = Vec::new();
        self.found.retain(|&address, outage| {
            let Some(vacancy) = self.networks.vacancy(address) else { return false };
            *outage = good_polls_if_down(&vacancy.name).map(|good_polls| {
                outage
                    .filter(|outage| outage.good_polls == good_polls)
                    .unwrap_or(Outage { since: now, good_polls })
            });
            let stays =
                outage.is_none_or(|outage| now < outage.since + vacancy.network.forget_after);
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
