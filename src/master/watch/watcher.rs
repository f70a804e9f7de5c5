//! Looks at each watched inventory in its own time, and makes one change to the fleet at a time.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::health::Health;
use crate::input::FileError;
use crate::master::config::{
    Configuration, Contents, Finding, FleetSource, Loaded, Warnings, in_background,
};
use crate::master::fleet::Fleet;
use crate::master::handle::Master;
use crate::process::OwnMetrics;

/// How long a start or a reload waits for a service that has never answered.
const WAIT_FOR_FIRST_ANSWER: Duration = Duration::from_secs(3);

/// Once there is one, all reloads must go through it.
pub(crate) struct Watcher<'a> {
    source: FleetSource,
    master: &'a Master,
    own: OwnMetrics,
    /// It is held while the fleet is replaced.
    running: Mutex<Running>,
    reloaded: Notify,
}

struct Running {
    configuration: Arc<Configuration>,
    /// What a look from before a reload has found is dropped.
    reloads: u64,
    /// For the watched inventories, by their place among all.
    health: BTreeMap<usize, Health>,
    /// Those of the last change, which the next one does not repeat.
    warnings: Warnings,
}

/// Each gives the place of its inventory.
type Looks = JoinSet<(usize, Vec<Finding>)>;

impl<'a> Watcher<'a> {
    /// What a master starts with.
    pub(crate) async fn load(source: FleetSource) -> Result<(Fleet, Configuration), FileError> {
        Ok(with_first_answers(in_background(move || source.load()).await?).await)
    }

    pub(crate) fn new(
        source: FleetSource,
        configuration: Configuration,
        master: &'a Master,
        own: OwnMetrics,
    ) -> Self {
        let running = Running {
            health: own.replace_series(|| health_of(&configuration, Vec::new())),
            configuration: Arc::new(configuration),
            reloads: 0,
            warnings: Warnings::default(),
        };
        Self { source, master, own, running: Mutex::new(running), reloaded: Notify::new() }
    }

    /// Reads all files again, for a master that serves HTTP at `address`, and gives what `describe`
    /// says of the new fleet. If that is refused, only what was taken out of the old one goes.
    pub(crate) async fn reload<T>(
        &self,
        address: SocketAddr,
        describe: impl FnOnce(&Fleet) -> T,
    ) -> Result<T, FileError> {
        let mut running = self.running.lock().await;
        let (source, configuration) = (self.source.clone(), Arc::clone(&running.configuration));
        let fleet_state = self.master.readings.fleet_state();
        let loading = in_background(move || {
            let loaded = source.load_again(&configuration, &fleet_state.fleet, address);
            loaded.map_err(|error| (error, source.without_taken_out(&configuration).map(Box::new)))
        });
        match loading.await {
            Ok(loaded) => {
                let (fleet, configuration) = with_first_answers(loaded).await;
                let description = describe(&fleet);
                self.replace(fleet, configuration, &mut running).await;
                Ok(description)
            }
            Err((error, remains)) => {
                if let Some(remains) = remains {
                    self.replace(remains.fleet, remains.configuration, &mut running).await;
                    tracing::warn!("the reload is refused, but what it takes out is cut off");
                }
                Err(error)
            }
        }
    }

    async fn replace(&self, mut fleet: Fleet, configuration: Configuration, running: &mut Running) {
        for key in fleet.keep_sockets_of(&self.master.readings.fleet_state().fleet) {
            tracing::warn!("the change to {key} takes a restart");
        }
        self.master.reload(fleet).await;
        let earlier = std::mem::take(&mut running.health).into_values().collect();
        running.health = self.own.replace_series(|| health_of(&configuration, earlier));
        running.replace(configuration);
        running.warnings = Warnings::default();
        running.reloads += 1;
        self.reloaded.notify_one();
    }

    pub(crate) async fn run(&self) -> Infallible {
        loop {
            self.watch_until_reload().await;
        }
    }

    async fn watch_until_reload(&self) {
        let (mut looks, running) = (Looks::new(), self.running.lock().await);
        for &place in running.health.keys() {
            look_after(Duration::ZERO, place, &running.configuration, &mut looks);
        }
        let reloads = running.reloads;
        drop(running);
        loop {
            let (place, findings) = tokio::select! {
                () = self.reloaded.notified() => return,
                Some(Ok(look)) = looks.join_next() => look,
            };
            let mut running = self.running.lock().await;
            if running.reloads != reloads {
                return;
            }
            self.apply(place, findings, &mut running).await;
            let every = running.configuration.inventories[place].every().unwrap_or_default();
            look_after(every, place, &running.configuration, &mut looks);
        }
    }

    async fn apply(&self, place: usize, findings: Vec<Finding>, running: &mut Running) {
        let mut errors = Vec::new();
        if !findings.is_empty() {
            let configuration = Arc::clone(&running.configuration);
            let update = in_background(move || configuration.updated(place, findings)).await;
            if let Some(mut fleet) = update.fleet {
                fleet.keep_sockets_of(&self.master.readings.fleet_state().fleet);
                self.master.update(fleet).await;
                update
                    .warnings
                    .since(&running.warnings)
                    .for_each(|warning| tracing::warn!("{warning}"));
                running.warnings = update.warnings;
                let contents = &update.configuration.inventories[place];
                let (name, count) = (contents.name(), contents.device_count());
                tracing::info!("the inventory {name} has changed, and its devices number {count}");
            }
            running.replace(update.configuration);
            errors = update.errors;
        }
        if let Some(health) = running.health.get_mut(&place) {
            health.record(&running.configuration.inventories[place], &errors);
        }
    }
}

impl Running {
    fn replace(&mut self, configuration: Configuration) {
        let old = std::mem::replace(&mut self.configuration, Arc::new(configuration));
        tokio::task::spawn_blocking(move || drop(old));
    }
}

fn look_after(pause: Duration, place: usize, configuration: &Configuration, looks: &mut Looks) {
    let contents = configuration.inventories[place].clone();
    looks.spawn(async move {
        sleep(pause).await;
        (place, contents.look().await)
    });
}

/// Waits a little for new services, so that devices which have only moved to one keep their
/// counters. A failure is left for the first look to report.
async fn with_first_answers(loaded: Loaded) -> (Fleet, Configuration) {
    let Loaded { mut fleet, mut configuration, mut warnings } = loaded;
    let mut looks = Looks::new();
    for (place, contents) in configuration.inventories.iter().enumerate() {
        if contents.awaits_first_answer() {
            let look = timeout(WAIT_FOR_FIRST_ANSWER, contents.clone().look());
            looks.spawn(async move { (place, look.await.unwrap_or_default()) });
        }
    }
    for (place, findings) in looks.join_all().await {
        let update = in_background(move || configuration.updated(place, findings)).await;
        (fleet, configuration) = (update.fleet.unwrap_or(fleet), update.configuration);
        warnings.extend(update.warnings);
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    for contents in configuration.inventories.iter().filter(|one| one.awaits_first_answer()) {
        tracing::warn!("{} has given no devices yet, so none of them is polled", contents.name());
    }
    (fleet, configuration)
}

/// An inventory that stays over a reload keeps its count of failures from `earlier`.
fn health_of(configuration: &Configuration, mut earlier: Vec<Health>) -> BTreeMap<usize, Health> {
    let is_watched = |(_, contents): &(usize, &Contents)| contents.every().is_some();
    let mut all = BTreeMap::<_, Health>::new();
    for (place, contents) in configuration.inventories.iter().enumerate().filter(is_watched) {
        let mut name = contents.name().to_owned();
        // URLs may differ in their queries alone.
        if all.values().any(|health| health.name == name) {
            name = format!("{name} #{}", place + 1);
        }
        let kept = earlier.extract_if(.., |health| health.name == name).next();
        let health = Health::new(name, kept);
        health.show(contents);
        all.insert(place, health);
    }
    all
}
