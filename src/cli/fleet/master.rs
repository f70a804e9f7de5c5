//! `marathontp master`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::shard_port::bind_for_shard;
use crate::cli::daemon::{ReloadFlags, ReloadMetrics, ReloadRequests, systemd};
use crate::cli::failure::Outcome;
use crate::cli::output::counted;
use crate::cli::stop::Stop;
use crate::export::{ServerOptions, serve_master};
use crate::http::{ExternalUrl, Gate};
use crate::input::{Problem, parse_listen};
use crate::master::readings::Observer;
use crate::master::{
    Configuration, DEFAULT_LISTEN, Fleet, FleetSource, Master, PollTarget, Shard, Sweeper, Watcher,
};
use crate::process::OwnMetrics;

pub(super) const BUILD_INFO: &str = "marathontp_master_build_info";
const RELOAD_METRICS: ReloadMetrics = ReloadMetrics {
    reloads: "marathontp_master_reloads_total",
    last_successful: "marathontp_master_last_reload_successful",
};

/// Poll a fleet and export it to Prometheus
///
/// SIGHUP reloads the fleet file, and the lists, inventories, keys and certificates that it names.
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A fleet file, or an inventory: CSV, file_sd, or the URL of an http_sd service
    #[arg(env = "MARATHONTP_FLEET", required_unless_present = "poll")]
    fleet: Option<PathBuf>,
    /// Poll this device, or those found in this network; either may end in :PORT
    #[arg(long, value_name = "ADDR|CIDR", env = "MARATHONTP_POLL", value_delimiter = ',')]
    poll: Vec<PollTarget>,
    /// Serve HTTP here [default: the fleet's `listen`, or 127.0.0.1:9384]
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_LISTEN", value_parser = parse_http_address)]
    listen: Option<SocketAddr>,
    /// Where a proxy serves this master [default: the fleet's `external-url`]
    #[arg(long, value_name = "URL", env = "MARATHONTP_EXTERNAL_URL")]
    external_url: Option<ExternalUrl>,
    /// Take only share I of N, counting from 0
    #[arg(long, value_name = "I/N", env = "MARATHONTP_SHARD", default_value = "0/1")]
    shard: Shard,
    #[cfg(any(feature = "ulep", feature = "iot"))]
    #[command(flatten)]
    links: super::listen::LinkFlags,
    #[command(flatten)]
    reload: ReloadFlags,
}

pub(super) fn parse_http_address(text: &str) -> Result<SocketAddr, Problem> {
    parse_listen(text, Some(DEFAULT_LISTEN.port()))
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let (reloads, mut stop) = (self.reload.listen()?, Stop::listen()?);
        let (fleet, configuration) = tokio::select! {
            loaded = Watcher::load(self.source()) => loaded?,
            () = stop.requested() => return Ok(()),
        };
        let own = OwnMetrics::install(BUILD_INFO)?;
        #[cfg(feature = "utp")]
        if let Some(settings) = fleet.links.utp.clone() {
            let publisher = crate::link::utp::Publisher::new(settings)?;
            let serving =
                self.serve(fleet, configuration, Some(publisher.observer()), own, reloads);
            return publisher
                .run_during(stop.ends(serving))
                .await
                .inspect(|()| systemd::stopping());
        }
        stop.ends(self.serve(fleet, configuration, None, own, reloads))
            .await
            .inspect(|()| systemd::stopping())
    }

    async fn serve(
        &self,
        fleet: Fleet,
        configuration: Configuration,
        observer: Option<Arc<dyn Observer>>,
        own: OwnMetrics,
        mut reloads: ReloadRequests,
    ) -> Outcome {
        let listen = self.listen.unwrap_or(fleet.listen);
        self.source().check_secrets(&fleet, listen)?;
        let listener = bind_for_shard(listen, self.shard, "--listen")?;
        let (address, gate) = (listener.address(), Gate::new(fleet.http.access.clone()));
        let summary = summary_of(&fleet);
        let (master, failure) = Master::start(fleet, observer)?;
        #[cfg(any(feature = "ulep", feature = "iot"))]
        let _listeners = self.links.listen(&master, self.shard)?;
        let sweeper = Sweeper::new(master.clone());
        let watcher = Watcher::new(self.source(), configuration, &master, own.clone());
        let options = ServerOptions {
            gate: gate.clone(),
            external_url: self.external_url.clone(),
            reloads: Some(reloads.open_to_tasks()),
        };
        let reloads = reloads.serve(RELOAD_METRICS, async || {
            let summary = watcher.reload(address, summary_of).await?;
            let fleet = &master.readings.fleet_state().fleet;
            gate.replace(fleet.http.access.clone());
            Ok(summary)
        });

        master.ping().await;
        tracing::info!("exporting {summary} at {}://{address}/", gate.scheme());
        systemd::ready();
        tokio::select! {
            error = failure => Err(error.into()),
            never = serve_master(listener, master.clone(), own, options) => match never {},
            never = sweeper.run() => match never {},
            never = watcher.run() => match never {},
            never = reloads => match never {},
            never = master.keep_fed(systemd::watchdog()) => match never {},
        }
    }

    fn source(&self) -> FleetSource {
        FleetSource { file: self.fleet.clone(), poll: self.poll.clone(), shard: self.shard }
    }
}

pub(in crate::cli) fn summary_of(fleet: &Fleet) -> String {
    let devices = counted(fleet.devices.len(), "device", "devices");
    match fleet.networks.all.len() {
        0 => devices,
        networks if fleet.devices.is_empty() => counted(networks, "network", "networks"),
        networks => format!("{devices} and {}", counted(networks, "network", "networks")),
    }
}
