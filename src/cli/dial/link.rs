//! One link to a master, whatever its protocol.

use std::pin::Pin;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::agent::Handle;
use crate::input::{Secret, parse_period};
use crate::link::dial::{Caller, Dialer};
use crate::net::{Address, TlsClient};

#[derive(Clone, Copy, clap::Args)]
pub(super) struct Timing {
    /// Probe the master when the link has been quiet this long
    #[arg(long, value_name = "TIME", env = "MARATHONTP_KEEP_ALIVE", default_value = "30s", value_parser = parse_period)]
    pub(super) keep_alive: Duration,
    /// Send each value this often, even if it has not changed
    #[arg(long, value_name = "TIME", env = "MARATHONTP_HEARTBEAT", default_value = "10m", value_parser = parse_period)]
    heartbeat: Duration,
}

type Dialling = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A link whose files have been read.
pub(in crate::cli) struct Link {
    /// What those files held.
    credentials: Vec<Secret>,
    dial: Box<dyn FnOnce(Handle, oneshot::Receiver<()>) -> Dialling + Send>,
}

pub(super) struct RunningLink {
    credentials: Vec<Secret>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Link {
    pub(super) fn new<C: Caller>(
        master: Address,
        tls: Option<TlsClient>,
        Timing { heartbeat, .. }: Timing,
        credentials: Vec<Secret>,
        begin: impl Fn(Instant) -> C + Send + Sync + 'static,
    ) -> Self {
        let dial = move |agent, stop: oneshot::Receiver<()>| -> Dialling {
            Box::pin(
                Dialer { agent, master, tls, heartbeat }
                    .run(begin, async move { drop(stop.await) }),
            )
        };
        Self { credentials, dial: Box::new(dial) }
    }

    pub(super) fn start(self, agent: &Handle) -> RunningLink {
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn((self.dial)(agent.clone(), stopped));
        RunningLink { credentials: self.credentials, stop, task }
    }
}

impl RunningLink {
    /// Dials again as `link`, unless its keys are the same.
    pub(super) async fn renew(self, link: Link, agent: &Handle) -> Self {
        if link.credentials == self.credentials {
            return self;
        }
        let _ = self.close().await;
        link.start(agent)
    }

    /// Lets the link say goodbye.
    pub(super) fn close(self) -> JoinHandle<()> {
        drop(self.stop);
        self.task
    }
}

pub(super) fn parse_master(text: &str) -> Result<Address, String> {
    Address::parse(text, None).map_err(|error| error.to_string())
}
