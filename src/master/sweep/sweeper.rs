//! Joins the roster to sockets, the resolver, the clock and the poller.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::roster::Roster;
use crate::client::{
    self, LikelyCause, SWEEP_RATE, Settings, Sighting, SourceAddresses, Survey, Transport,
};
use crate::master::fleet::Fleet;
use crate::master::handle::Master;
use crate::master::readings::Health;
use crate::process::throttle::LogThrottle;

/// How often the fleet is brought in line with the roster.
const REVIEW_EVERY: Duration = Duration::from_millis(500);
/// In a large fleet a review is slow. The next one waits this many times as long.
const REVIEW_REST_FACTOR: u32 = 10;
const LOOK_UP_EVERY: Duration = Duration::from_secs(300);
const LOOKUPS_AT_ONCE: usize = 16;
/// How long the first sweep waits to learn which addresses the fleet has by name.
const WAIT_FOR_LOOKUPS: Duration = Duration::from_secs(5);
const WAIT_AFTER_ERROR: Duration = Duration::from_secs(10);

/// Once there is one, all reloads must go through it.
pub(crate) struct Sweeper {
    master: Master,
    roster: Mutex<Roster>,
    /// The names of the found devices in the running fleet. It is held while that is replaced.
    published: tokio::sync::Mutex<HashSet<Arc<str>>>,
    /// Each wakes one of the loops after a reload.
    wake_sweeps: Notify,
    wake_reviews: Notify,
    wake_lookups: Notify,
    looked_up: Notify,
}

impl Sweeper {
    pub(crate) fn new(master: Master) -> Self {
        let fleet = &master.readings.fleet_state().fleet;
        warn_of_source_port(fleet);
        Self {
            roster: Mutex::new(Roster::new(Instant::now(), Arc::clone(&fleet.networks))),
            master,
            published: Default::default(),
            wake_sweeps: Notify::new(),
            wake_reviews: Notify::new(),
            wake_lookups: Notify::new(),
            looked_up: Notify::new(),
        }
    }

    /// Has the master change to `fleet` and the devices found in its networks.
    pub(crate) async fn reload(&self, fleet: Fleet) {
        warn_of_source_port(&fleet);
        let mut published = self.published.lock().await;
        self.roster.lock().reload(Instant::now(), Arc::clone(&fleet.networks));
        self.publish(fleet, &mut published).await;
        [&self.wake_sweeps, &self.wake_reviews, &self.wake_lookups]
            .into_iter()
            .for_each(Notify::notify_one);
    }

    /// As [`reload`](Self::reload), when only an inventory has changed. Sweeps keep their times.
    pub(crate) async fn update(&self, fleet: Fleet) {
        let mut published = self.published.lock().await;
        let has_other_hosts = self.roster.lock().networks().host_names != fleet.networks.host_names;
        self.roster.lock().update(Arc::clone(&fleet.networks));
        self.publish(fleet, &mut published).await;
        if has_other_hosts {
            self.wake_lookups.notify_one();
        }
    }

    pub(crate) async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.keep_looking_up() => never,
            never = self.keep_sweeping() => never,
            never = self.keep_reviewing() => never,
        }
    }

    async fn keep_sweeping(&self) -> Infallible {
        let _ = timeout(WAIT_FOR_LOOKUPS, self.looked_up.notified()).await;
        let mut survey = RosterSurvey { roster: &self.roster, log: LogThrottle::default() };
        loop {
            let due = self.roster.lock().next_wake(Instant::now());
            let woken = self.wake_sweeps.notified();
            match due {
                Some(due) => drop(tokio::time::timeout_at(due.into(), woken).await),
                None => {
                    woken.await;
                    continue;
                }
            }
            // The poller holds the fleet's own port.
            let sources =
                SourceAddresses { port: None, ..self.master.readings.fleet_state().fleet.sources };
            let swept =
                async { client::sweep(&mut survey, SWEEP_RATE, Transport::open(sources)?).await };
            if let Err(error) = swept.await {
                tracing::warn!("cannot sweep: {error}");
                self.roster.lock().abandon_requests();
                sleep(WAIT_AFTER_ERROR).await;
            }
        }
    }

    async fn keep_reviewing(&self) -> Infallible {
        loop {
            while self.roster.lock().networks().all.is_empty() {
                self.wake_reviews.notified().await;
            }
            let start = Instant::now();
            self.review().await;
            sleep(REVIEW_EVERY.max(start.elapsed() * REVIEW_REST_FACTOR)).await;
        }
    }

    async fn review(&self) {
        let mut published = self.published.lock().await;
        let running = self.master.readings.fleet_state();
        let good_polls_if_down = |name: &str| {
            let status = running.status(running.find(name)?);
            let is_down = matches!(status.health, Health::Down(..));
            is_down.then(|| status.counts.polls.saturating_sub(status.counts.failures))
        };
        for name in self.roster.lock().forget_silent(Instant::now(), good_polls_if_down) {
            tracing::info!("forgot {name}, which has been down for its forget-after");
        }
        if self.roster.lock().has_changed() {
            let mut fleet = running.fleet.clone();
            fleet.devices.retain(|device| !published.contains(&device.name));
            self.publish(fleet, &mut published).await;
        }
    }

    /// `fleet` has no found devices yet.
    async fn publish(&self, mut fleet: Fleet, published: &mut HashSet<Arc<str>>) {
        let found = self.roster.lock().take_devices();
        for device in found.iter().filter(|device| !published.contains(&device.name)) {
            tracing::info!("found {}", device.name);
        }
        *published = found.iter().map(|device| Arc::clone(&device.name)).collect();
        if !found.is_empty() {
            fleet.devices.extend(found);
            fleet.devices.sort_by(|left, right| left.name.cmp(&right.name));
        }
        self.master.reload(fleet).await;
    }

    /// A name keeps its last addresses while its lookups fail, as it does in the poller.
    async fn keep_looking_up(&self) -> Infallible {
        let mut known = HashMap::new();
        loop {
            let networks = self.roster.lock().networks();
            known.retain(|host, _| networks.host_names.contains(host));
            let (mut hosts, mut lookups) = (networks.host_names.iter().cloned(), JoinSet::new());
            loop {
                for host in hosts.by_ref().take(LOOKUPS_AT_ONCE - lookups.len()) {
                    lookups.spawn(async move { (host.resolve().await, host) });
                }
                let Some(outcome) = lookups.join_next().await else { break };
                if let Ok((Ok(addresses), host)) = outcome {
                    self.roster.lock().handle_lookup(&addresses);
                    known.insert(host, addresses);
                }
            }
            self.roster.lock().retain_resolved(&known.values().flatten().copied().collect());
            self.looked_up.notify_one();
            let _ = timeout(LOOK_UP_EVERY, self.wake_lookups.notified()).await;
        }
    }
}

fn warn_of_source_port(fleet: &Fleet) {
    if fleet.sources.port.is_some() && !fleet.networks.all.is_empty() {
        tracing::warn!(
            "sweeps do not come from source-port: name each device that keeps to its first peer"
        );
    }
}

struct RosterSurvey<'a> {
    roster: &'a Mutex<Roster>,
    log: LogThrottle,
}

impl Survey for RosterSurvey<'_> {
    fn next_address(&mut self, now: Instant) -> Option<(SocketAddr, Arc<Settings>)> {
        self.roster.lock().next_address(now)
    }

    fn record(&mut self, address: SocketAddr, sighting: Sighting<'_>) {
        let mut roster = self.roster.lock();
        let reason = match sighting {
            Sighting::Answer(_, key_name) => {
                roster.handle_answer(address, key_name).err().map(|reason| reason.to_string())
            }
            Sighting::NoAnswer(cause) => {
                roster.handle_silence(address);
                cause.filter(LikelyCause::is_about_keys).map(|cause| cause.to_string())
            }
        };
        if let Some(reason) = reason
            && let Some(skipped) = self.log.admit(Instant::now())
        {
            tracing::warn!("{address} is left out: {reason}{skipped}");
        }
    }
}
