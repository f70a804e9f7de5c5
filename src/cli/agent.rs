//! `marathontp agent`

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hyper::StatusCode;

use super::daemon::{self, ReloadFlags, ReloadMetrics, systemd};
use super::dial::{DialFlags, Link, RunningLinks};
use super::failure::Outcome;
use super::output::counted;
use super::stop::Stop;
use crate::agent::{Agent, Builder, Handle, Network, RateLimit};
use crate::http::{self, PROMETHEUS};
use crate::input::{parse_listen, read_xtea_key};
use crate::list::ExchangeList;
use crate::net::Listener;
use crate::process::OwnMetrics;
use crate::wire::{Version, XteaKey};

const RELOAD_METRICS: ReloadMetrics = ReloadMetrics {
    reloads: "marathontp_agent_reloads_total",
    last_successful: "marathontp_agent_last_reload_successful",
};

/// Serve an exchange list
///
/// SIGHUP reloads the list and the key files, and keeps the current values.
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A list's path, or the name of a built-in list
    #[arg(default_value = "linux-host", env = "MARATHONTP_LIST")]
    list: PathBuf,
    /// Listen here; may be repeated [default: port 50000 on IPv4 and IPv6]
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_LISTEN", value_delimiter = ',')]
    #[arg(value_parser = |text: &str| parse_listen(text, Some(Version::V1_0.default_port())))]
    listen: Vec<SocketAddr>,
    /// Answer only these senders; may be repeated [default: loopback, private and link-local]
    #[arg(long, value_name = "CIDR", env = "MARATHONTP_ALLOW_READ", value_delimiter = ',')]
    allow_read: Vec<Network>,
    /// Take writes only from these senders; may be repeated [default: loopback]
    #[arg(long, value_name = "CIDR", env = "MARATHONTP_ALLOW_WRITE", value_delimiter = ',')]
    allow_write: Vec<Network>,
    /// Keep persisted values here [default: systemd's StateDirectory]
    #[arg(long, value_name = "DIR", env = "MARATHONTP_STATE_DIR")]
    state_dir: Option<PathBuf>,
    /// Serve the agent's own counters at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_METRICS")]
    #[arg(value_parser = |text: &str| parse_listen(text, None))]
    metrics: Option<SocketAddr>,
    /// Answers a second to one sender outside loopback; 0 sets no limit
    #[arg(long, value_name = "N", env = "MARATHONTP_RATE_LIMIT", default_value_t = RateLimit::DEFAULT.0)]
    rate_limit: u32,
    /// Speak only protocol 1.1, enciphered with the key in this file
    #[arg(long, value_name = "FILE", env = "MARATHONTP_XTEA_KEY_FILE")]
    xtea_key_file: Option<PathBuf>,
    #[command(flatten)]
    reload: ReloadFlags,
    #[command(flatten)]
    dial: DialFlags,
}

/// What the files hold that the flags name, besides the list.
struct Keys {
    xtea: Option<XteaKey>,
    links: Vec<Link>,
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let inherited = systemd::inherited_sockets()?;
        let reloads = self.reload.listen()?;
        let flags = Arc::new(self);
        let list = ExchangeList::load(&flags.list)?;
        let Keys { xtea, links } = flags.keys(&list)?;
        let summary = summary_of(&list);
        let builder = inherited.into_iter().fold(flags.builder(list, xtea), Builder::inherit);

        let mut stop = Stop::listen()?;
        let metrics = match flags.metrics {
            Some(address) => Some((
                OwnMetrics::install("marathontp_agent_build_info")?,
                Listener::bind(address)?,
            )),
            None => None,
        };
        let agent = builder.bind()?;
        let handle = agent.handle();
        let first_list = handle.list();
        let exporting = async {
            let Some((metrics, listener)) = metrics else { return pending().await };
            tracing::info!("metrics at http://{}/metrics", listener.address());
            serve_metrics(metrics, listener).await
        };

        let addresses: Vec<_> = agent.addresses().iter().map(SocketAddr::to_string).collect();
        tracing::info!("serving {summary} on {}", addresses.join(" and "));
        systemd::ready();
        let shutdown = async {
            let mut links = RunningLinks::start(links, &handle);
            let reload = async || flags.reload(&first_list, &handle, &mut links).await;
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
        agent.reload(list, keys.xtea).await?;
        links.renew(keys.links, agent).await;
        Ok(summary)
    }

    fn keys(&self, list: &ExchangeList) -> Outcome<Keys> {
        let xtea = self.xtea_key_file.as_deref().map(read_xtea_key).transpose()?;
        Ok(Keys { xtea, links: self.dial.links(list)? })
    }

    fn builder(&self, list: ExchangeList, key: Option<XteaKey>) -> Builder {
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
        key.into_iter().fold(builder, Builder::xtea_key)
    }
}

fn summary_of(list: &ExchangeList) -> String {
    format!("{} ({})", list.identifier().escape_debug(), counted(list.len(), "entry", "entries"))
}

async fn serve_metrics(metrics: OwnMetrics, listener: Listener) -> Infallible {
    let route = move |request: http::Request| {
        std::future::ready(match request.uri().path() {
            _ if !http::is_read(&request) => http::only("GET, HEAD"),
            "/metrics" => http::respond(StatusCode::OK, PROMETHEUS, http::whole(metrics.render())),
            _ => http::not_found(),
        })
    };
    http::serve(listener, route).await
}
