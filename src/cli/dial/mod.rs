//! The flags with which an agent dials out.

use std::path::PathBuf;
use std::pin::Pin;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;

use super::failure::{Failure, Outcome};
use crate::agent::Handle;
use crate::input::FileError;
use crate::input::{Secret, UlepDialect, UlepRevision, parse_period, read_pem};
use crate::link::dial::{Caller, Dialer};
use crate::list::ExchangeList;
use crate::net::{Address, TlsClient};

/// A link that runs for an agent until the sender of `stop` is dropped.
pub(super) type Link = Box<dyn FnOnce(Handle, watch::Receiver<()>) -> Running>;
type Running = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(clap::Args)]
#[command(next_help_heading = "Dialling out")]
pub(super) struct DialFlags {
    #[cfg(feature = "ulep")]
    #[command(flatten)]
    ulep: UlepFlags,
    #[cfg(feature = "iot")]
    #[command(flatten)]
    iot: IotFlags,
    /// Probe the master when the link has been quiet this long
    #[arg(long, value_name = "TIME", env = "MARATHONTP_KEEP_ALIVE", default_value = "30s", value_parser = parse_period)]
    keep_alive: Duration,
    /// Send each value this often, even if it has not changed
    #[arg(long, value_name = "TIME", env = "MARATHONTP_HEARTBEAT", default_value = "10m", value_parser = parse_period)]
    heartbeat: Duration,
}

#[cfg(feature = "ulep")]
#[derive(clap::Args)]
struct UlepFlags {
    /// Dial this master, and send it the entries that have a topic over ULEP
    #[arg(long, value_name = "HOST:PORT", env = "MARATHONTP_ULEP", value_parser = parse_master)]
    #[arg(requires_all = ["ulep_id", "ulep_key_file"])]
    ulep: Option<Address>,
    /// The device's `ulep-id` in the fleet
    #[arg(long, value_name = "N", env = "MARATHONTP_ULEP_ID", requires = "ulep", value_parser = clap::value_parser!(u32).range(1..))]
    ulep_id: Option<u32>,
    /// The file with the fleet's 16-byte key
    #[arg(long, value_name = "FILE", env = "MARATHONTP_ULEP_KEY_FILE", requires = "ulep")]
    ulep_key_file: Option<PathBuf>,
    /// Only send: no acknowledgements, pings or writes
    #[arg(long, env = "MARATHONTP_ULEP_ONE_WAY", value_parser = clap::builder::BoolishValueParser::new())]
    ulep_one_way: bool,
    /// The revision that the master expects
    #[arg(long, value_name = "NAME", env = "MARATHONTP_ULEP_REVISION", default_value = "new")]
    ulep_revision: UlepRevision,
}

#[cfg(feature = "iot")]
#[derive(clap::Args)]
struct IotFlags {
    /// Dial this master, and send it all entries over IoT Protocol
    #[arg(long, value_name = "HOST:PORT", env = "MARATHONTP_IOT", value_parser = parse_master, requires = "iot_key_file")]
    iot: Option<Address>,
    /// The device's name in the fleet [default: the list's serial, or the host name]
    #[arg(long, value_name = "NAME", env = "MARATHONTP_IOT_DEVICE", requires = "iot")]
    iot_device: Option<String>,
    /// The file with the device's key
    #[arg(long, value_name = "FILE", env = "MARATHONTP_IOT_KEY_FILE", requires = "iot")]
    iot_key_file: Option<PathBuf>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE", env = "MARATHONTP_IOT_CA_FILE", requires = "iot")]
    iot_ca_file: Option<PathBuf>,
}

/// Runs `links` until `shutdown`, and then lets each say goodbye.
pub(super) async fn run_until(links: Vec<Link>, agent: &Handle, shutdown: impl Future) {
    let (running, stop) = watch::channel(());
    let links: JoinSet<()> =
        links.into_iter().map(|link| link(agent.clone(), stop.clone())).collect();
    shutdown.await;
    drop(running);
    links.join_all().await;
}

fn parse_master(text: &str) -> Result<Address, String> {
    Address::parse(text, None).map_err(|error| error.to_string())
}

impl DialFlags {
    /// Reads the files that the flags name.
    pub(super) fn links(&self, list: &ExchangeList) -> Outcome<Vec<Link>> {
        let mut links = Vec::new();
        #[cfg(feature = "ulep")]
        links.extend(self.ulep(list)?);
        #[cfg(feature = "iot")]
        links.extend(self.iot(list)?);
        Ok(links)
    }

    #[cfg(feature = "ulep")]
    fn ulep(&self, list: &ExchangeList) -> Outcome<Option<Link>> {
        use crate::link::ulep::{Login, Mode, UlepCaller};

        let UlepFlags {
            ulep: Some(master), ulep_id: Some(id), ulep_key_file: Some(key_file), ..
        } = &self.ulep
        else {
            return Ok(None);
        };
        let mode = if self.ulep.ulep_one_way { Mode::OneWay } else { Mode::Duplex };
        let revision = self.ulep.ulep_revision;
        if (mode, revision) == (Mode::OneWay, UlepRevision::Old) {
            return Err(Failure::Usage("ULEP's old revision has no one-way links".to_owned()));
        }
        if !list.entries().iter().any(UlepCaller::carries) {
            let problem =
                "no entry has a `topic`, so ULEP has nothing to send; add topic = 1 to one";
            return Err(Failure::Usage(problem.to_owned()));
        }
        let key = UlepDialect::default().read_key(key_file)?;
        let login = Login { id: *id, key, revision, mode, keep_alive: self.keep_alive };
        Ok(Some(self.link(master, None, move |now| UlepCaller::new(now, &login))))
    }

    #[cfg(feature = "iot")]
    fn iot(&self, list: &ExchangeList) -> Outcome<Option<Link>> {
        use crate::link::iot::{IotCaller, Login};

        let IotFlags { iot: Some(master), iot_key_file: Some(key_file), .. } = &self.iot else {
            return Ok(None);
        };
        let named = self.iot.iot_device.as_deref().or(list.serial()).map(str::to_owned);
        let device = named.unwrap_or_else(crate::agent::host_name);
        crate::input::check_device_name(&device)
            .map_err(|problem| Failure::Usage(format!("--iot-device: {problem}")))?;
        let connector = |path: &PathBuf| {
            TlsClient::new(&read_pem(path)?, master).map_err(|error| FileError::new(path, error))
        };
        let tls = self.iot.iot_ca_file.as_ref().map(connector).transpose()?;
        let login =
            Login { device, key: Secret::read_word(key_file)?, keep_alive: self.keep_alive };
        Ok(Some(self.link(master, tls, move |now| IotCaller::new(now, &login))))
    }

    fn link<C: Caller>(
        &self,
        master: &Address,
        tls: Option<TlsClient>,
        begin: impl Fn(std::time::Instant) -> C + Send + Sync + 'static,
    ) -> Link {
        let (master, heartbeat) = (master.clone(), self.heartbeat);
        Box::new(move |agent, mut stop| {
            let dialer = Dialer { agent, master, tls, heartbeat };
            Box::pin(dialer.run(begin, async move { drop(stop.changed().await) }))
        })
    }
}
