//! `marathontp master`

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use crate::cli::daemon::{ReloadFlags, ReloadMetrics, ReloadRequests, systemd};
use crate::cli::failure::Outcome;
use crate::cli::output::counted;
use crate::cli::stop::Stop;
use crate::export::serve_master;
use crate::input::{FileError, Problem, parse_listen};
use crate::master::readings::Observer;
use crate::master::{DEFAULT_LISTEN, Fleet, FleetSource, Master, PollTarget, Shard, Sweeper};
use crate::net::Listener;
use crate::process::OwnMetrics;

pub(super) const BUILD_INFO: &str = "marathontp_master_build_info";
const RELOAD_METRICS: ReloadMetrics = ReloadMetrics {
    reloads: "marathontp_master_reloads_total",
    last_successful: "marathontp_master_last_reload_successful",
};

/// Poll a fleet and export it to Prometheus
///
/// SIGHUP reloads the fleet file, its lists and its inventories.
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A fleet file or an inventory
    #[arg(env = "MARATHONTP_FLEET", required_unless_present = "poll")]
    fleet: Option<PathBuf>,
    /// Poll this device, or those found in this network; either may end in :PORT
    #[arg(long, value_name = "ADDR|CIDR", env = "MARATHONTP_POLL", value_delimiter = ',')]
    poll: Vec<PollTarget>,
    /// Serve HTTP here [default: the fleet's `listen`, or 127.0.0.1:9384]
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_LISTEN", value_parser = parse_http_address)]
    listen: Option<SocketAddr>,
    /// Take only share I of N, counting from 0
    #[arg(long, value_name = "I/N", env = "MARATHONTP_SHARD", default_value = "0/1")]
    shard: Shard,
    #[command(flatten)]
    reload: ReloadFlags,
}

pub(super) fn parse_http_address(text: &str) -> Result<SocketAddr, Problem> {
    parse_listen(text, Some(DEFAULT_LISTEN.port()))
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let (reloads, mut stop) = (self.reload.listen()?, Stop::listen()?);
        let source = self.source();
        let fleet = tokio::select! {
            fleet = load(move || source.load()) => fleet?,
            () = stop.requested() => return Ok(()),
        };
        let own = OwnMetrics::install(BUILD_INFO)?;
        #[cfg(feature = "utp")]
        if let Some(settings) = fleet.links.utp.clone() {
            let publisher = crate::link::utp::Publisher::new(settings)?;
            let serving = self.serve(fleet, Some(publisher.observer()), own, reloads);
            return publisher
                .run_during(stop.ends(serving))
                .await
                .inspect(|()| systemd::stopping());
        }
        stop.ends(self.serve(fleet, None, own, reloads)).await.inspect(|()| systemd::stopping())
    }

    async fn serve(
        &self,
        fleet: Fleet,
        observer: Option<Arc<dyn Observer>>,
        own: OwnMetrics,
        reloads: ReloadRequests,
    ) -> Outcome {
        let listener = Listener::bind(self.listen.unwrap_or(fleet.listen))?;
        let summary = summary_of(&fleet);
        let (master, failure) = Master::start(fleet, observer)?;
        #[cfg(any(feature = "ulep", feature = "iot"))]
        let _listeners = super::listen::for_devices(&master)?;
        let sweeper = Sweeper::new(master.clone());
        let reloads = reloads.serve(RELOAD_METRICS, async || self.reload(&master, &sweeper).await);

        master.ping().await;
        tracing::info!("exporting {summary} at http://{}/", listener.address());
        systemd::ready();
        tokio::select! {
            error = failure => Err(error.into()),
            never = serve_master(listener, master.clone(), own) => match never {},
            never = sweeper.run() => match never {},
            never = reloads => match never {},
            never = master.keep_fed(systemd::watchdog()) => match never {},
        }
    }

    async fn reload(&self, master: &Master, sweeper: &Sweeper) -> Outcome<String> {
        let (source, running) = (self.source(), master.readings.fleet_state());
        let mut fleet = load(move || source.load_again(&running.fleet)).await?;
        for key in fleet.keep_sockets_of(&master.readings.fleet_state().fleet) {
            tracing::warn!("the change to {key} takes a restart");
        }
        let summary = summary_of(&fleet);
        sweeper.reload(fleet).await;
        Ok(summary)
    }

    fn source(&self) -> FleetSource {
        FleetSource { file: self.fleet.clone(), poll: self.poll.clone(), shard: self.shard }
    }
}

/// On another thread, so that serving goes on meanwhile.
async fn load(read: impl FnOnce() -> Result<Fleet, FileError> + Send + 'static) -> Outcome<Fleet> {
    Ok(tokio::task::spawn_blocking(read).await.map_err(io::Error::from)??)
}

pub(in crate::cli) fn summary_of(fleet: &Fleet) -> String {
    let devices = counted(fleet.devices.len(), "device", "devices");
    match fleet.networks.all.len() {
        0 => devices,
        networks if fleet.devices.is_empty() => counted(networks, "network", "networks"),
        networks => format!("{devices} and {}", counted(networks, "network", "networks")),
    }
}
