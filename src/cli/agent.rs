//! `marathontp agent`

use std::future::pending;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::agent_keys::AgentKeyFlags;
use super::agent_metrics::MetricsFlags;
use super::daemon::{self, ReloadFlags, ReloadMetrics, systemd};
use super::dial::{DialFlags, Link, RunningLinks};
use super::failure::Outcome;
use super::output::counted;
use super::stop::Stop;
use crate::agent::{self, Agent, Builder, Handle, LOOPBACK, Network, RateLimit};
use crate::http::{Access, Gate};
use crate::input::parse_listen;
use crate::list::ExchangeList;
use crate::wire::Version;

const RELOAD_METRICS: ReloadMetrics = ReloadMetrics {
    reloads: "marathontp_agent_reloads_total",
    last_successful: "marathontp_agent_last_reload_successful",
};

/// Serve an exchange list
///
/// SIGHUP reloads the list, the keys, the certificates and the users, and keeps the current values.
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A list's path, or the name of a built-in list
    #[arg(default_value = "linux-host", env = "MARATHONTP_LIST")]
    list: PathBuf,
    /// Listen here; may be repeated [default: port 50000 on IPv4 and IPv6]
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_LISTEN", value_delimiter = ',')]
    #[arg(value_parser = |text: &str| parse_listen(text, Some(Version::V1_0.default_port())))]
    listen: Vec<SocketAddr>,
    /// Answer only these senders; may be repeated [default: loopback, private and link-local; only loopback if it dials out]
    #[arg(long, value_name = "CIDR", env = "MARATHONTP_ALLOW_READ", value_delimiter = ',')]
    allow_read: Vec<Network>,
    /// Take writes only from these senders; may be repeated [default: loopback, and whoever has a write key]
    #[arg(long, value_name = "CIDR", env = "MARATHONTP_ALLOW_WRITE", value_delimiter = ',')]
    allow_write: Vec<Network>,
    /// Keep persisted values here [default: systemd's StateDirectory]
    #[arg(long, value_name = "DIR", env = "MARATHONTP_STATE_DIR")]
    state_dir: Option<PathBuf>,
    /// Answers a second to one sender outside loopback; 0 sets no limit
    #[arg(long, value_name = "N", env = "MARATHONTP_RATE_LIMIT", default_value_t = RateLimit::DEFAULT.0)]
    rate_limit: u32,
    #[command(flatten)]
    keys: AgentKeyFlags,
    #[command(flatten)]
    metrics: MetricsFlags,
    #[command(flatten)]
    reload: ReloadFlags,
    #[command(flatten)]
    dial: DialFlags,
}

/// What the files hold that the flags name, besides the list.
struct Keys {
    own: agent::Keys,
    links: Vec<Link>,
    http: Access,
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let inherited = systemd::inherited_sockets()?;
        let reloads = self.reload.listen()?;
        let flags = Arc::new(self);
        let list = ExchangeList::load(&flags.list)?;
        let Keys { own, links, http } = flags.keys(&list)?;
        let summary = summary_of(&list);
        let mut builder = inherited.into_iter().fold(flags.builder(list, own), Builder::inherit);
        // A device that dials out is often on a carrier's network, whose addresses are private.
        if !links.is_empty() && flags.allow_read.is_empty() {
            tracing::info!("it dials out, so only loopback is answered; --allow-read names others");
            builder = builder.allow_read(LOOPBACK);
        }

        let mut stop = Stop::listen()?;
        let metrics = flags.metrics.bind(&http)?;
        let gate = Gate::new(http);
        let agent = builder.bind()?;
        let handle = agent.handle();
        let first_list = handle.list();
        let exporting = async {
            let Some(metrics) = metrics else { return pending().await };
            metrics.serve(gate.clone()).await
        };

        let addresses: Vec<_> = agent.addresses().iter().map(SocketAddr::to_string).collect();
        tracing::info!("serving {summary} on {}", addresses.join(" and "));
        systemd::ready();
        let shutdown = async {
            let mut links = RunningLinks::start(links, &handle);
            let reload = async || flags.reload(&first_list, &handle, &mut links, &gate).await;
            tokio::select! {
                () = stop.requested() => systemd::stopping(),
                never = reloads.serve(RELOAD_METRICS, reload) => match never {},
                never = exporting => match never {},
            }
            links.close().await;
        };
        Ok(agent.run_until(shutdown).await?)
    }

    /// A link keeps the name that `first_list` gave it.
    async fn reload(
        self: &Arc<Self>,
        first_list: &Arc<ExchangeList>,
        agent: &Handle,
        links: &mut RunningLinks,
        gate: &Gate,
    ) -> Outcome<String> {
        let (flags, first_list) = (Arc::clone(self), Arc::clone(first_list));
        let running = agent.list();
        let read = move |path: &Path| {
            let list = ExchangeList::load(path)?;
            list.check_not_emptied(&running, path, "to serve nothing, restart the agent")?;
            Ok((list, flags.keys(&first_list)))
        };
        let (list, keys) = daemon::load_again(&self.list, read).await?;
        let (summary, keys) = (summary_of(&list), keys?);
        agent.reload(list, keys.own).await?;
        gate.replace(keys.http);
        links.renew(keys.links, agent).await;
        Ok(summary)
    }

    fn keys(&self, list: &ExchangeList) -> Outcome<Keys> {
        let (own, links) = (self.keys.load()?, self.dial.links(list)?);
        Ok(Keys { own, links, http: self.metrics.read_access()? })
    }

    fn builder(&self, list: ExchangeList, keys: agent::Keys) -> Builder {
        let mut builder = Agent::builder(list)
            .rate_limit(RateLimit(self.rate_limit))
            .watchdog(systemd::watchdog());
        builder = self.listen.iter().copied().fold(builder, Builder::listen);
        if !self.allow_read.is_empty() {
            builder = builder.allow_read(self.allow_read.clone());
        }
        if !self.allow_write.is_empty() {
            builder = builder.allow_write(self.allow_write.clone());
        }
        if let Some(directory) = self.state_dir.clone().or_else(systemd::state_directory) {
            builder = builder.state_dir(directory);
        }
        self.keys.apply(builder, keys)
    }
}

fn summary_of(list: &ExchangeList) -> String {
    format!("{} ({})", list.identifier().escape_debug(), counted(list.len(), "entry", "entries"))
}
