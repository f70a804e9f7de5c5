//! Sets an agent up.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::blocking::FileThreads;
use super::effects::{Effects, WriteHook};
use super::handle::Shared;
use super::server::Server;
use super::store::Store;
use super::table::Table;
use super::telemetry::Telemetry;
use super::{Agent, Error, Network, RateLimit, Rules};
use crate::list::{Entry, ExchangeList};
use crate::net::Socket;
use crate::process::watchdog::Watchdog;
use crate::wire::{Value, Version, XteaKey, replace_reserved};

/// An [`Agent`] that is not bound yet.
#[must_use]
pub struct Builder {
    list: ExchangeList,
    addresses: Vec<SocketAddr>,
    inherited: Vec<UdpSocket>,
    rules: Rules,
    state_directory: Option<PathBuf>,
    hook: Option<WriteHook>,
    watchdog: Option<Watchdog>,
}

impl Builder {
    pub(super) fn new(list: ExchangeList) -> Self {
        Self {
            list,
            addresses: Vec::new(),
            inherited: Vec::new(),
            rules: Rules::default(),
            state_directory: None,
            hook: None,
            watchdog: None,
        }
    }

    /// Adds an address to listen on. With none, it is port 50000 on IPv4 and IPv6.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.addresses.push(address);
        self
    }

    /// Answers only these senders, in place of loopback, private and link-local ones.
    pub fn allow_read(mut self, networks: impl IntoIterator<Item = Network>) -> Self {
        self.rules.readers = networks.into_iter().collect();
        self
    }

    /// Takes writes from these senders, in place of loopback. They must be allowed to read, too.
    pub fn allow_write(mut self, networks: impl IntoIterator<Item = Network>) -> Self {
        self.rules.writers = networks.into_iter().collect();
        self
    }

    /// Keeps the values of `persist` entries in `directory`.
    pub fn state_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.state_directory = Some(directory.into());
        self
    }

    /// Speaks only protocol 1.1 under `key`. Discovery is still answered in clear.
    pub fn xtea_key(mut self, key: XteaKey) -> Self {
        self.rules.key = Some(key);
        self
    }

    /// Has `decide` accept or refuse each write that passes the list's own checks, and each
    /// persisted value as it is restored. The reason for a refusal goes to the log.
    ///
    /// It runs on a thread of its own, so it may block.
    pub fn on_write(
        mut self,
        decide: impl Fn(&Entry, &Value<'_>) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.hook = Some(Arc::new(decide));
        self
    }

    pub(crate) fn inherit(mut self, socket: UdpSocket) -> Self {
        self.inherited.push(socket);
        self
    }

    pub(crate) fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.rules.rate_limit = limit;
        self
    }

    pub(crate) fn watchdog(mut self, watchdog: Option<Watchdog>) -> Self {
        self.watchdog = watchdog;
        self
    }

    /// Opens the state directory and the sockets.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn bind(self) -> Result<Agent, Error> {
        let store = match self.state_directory {
            Some(directory) => match Store::open(&directory) {
                Ok(store) => Some(Arc::new(store)),
                Err(cause) => return Err(Error::State { directory, cause }),
            },
            None => None,
        };
        let list = Arc::new(self.list);
        let shared = Arc::new(Shared {
            table: Mutex::new(Table::new(Arc::clone(&list), host_name(), Instant::now())),
            rules: Arc::new(self.rules),
            telemetry: Telemetry::new(),
            changes: watch::Sender::new(()),
        });
        let effects = Effects { shared, store, hook: self.hook, threads: FileThreads::default() };
        effects.check_supports(&list)?;
        let sockets = sockets(self.inherited, &self.addresses)?;
        Ok(Agent { server: Server::new(sockets, effects, self.watchdog) })
    }
}

pub(crate) fn host_name() -> String {
    replace_reserved(&nix::unistd::gethostname().unwrap_or_default().to_string_lossy())
}

fn sockets(inherited: Vec<UdpSocket>, addresses: &[SocketAddr]) -> Result<Vec<Socket>, Error> {
    if inherited.is_empty() && addresses.is_empty() {
        let port = Version::V1_0.default_port();
        let v4 = listen((Ipv4Addr::UNSPECIFIED, port).into())?;
        return match listen((Ipv6Addr::UNSPECIFIED, port).into()) {
            Err(Error::Bind { cause, .. }) if lacks_ipv6(&cause) => Ok(vec![v4]),
            v6 => Ok(vec![v4, v6?]),
        };
    }
    let adopted: io::Result<Vec<_>> = inherited.into_iter().map(Socket::adopt).collect();
    let mut sockets = adopted.map_err(Error::Socket)?;
    let inherited_ports: Vec<_> = sockets.iter().map(|socket| socket.address().port()).collect();
    for &address in addresses {
        match listen(address) {
            Err(Error::Bind { cause, .. })
                if cause.kind() == io::ErrorKind::AddrInUse
                    && inherited_ports.contains(&address.port()) =>
            {
                tracing::info!("the socket unit's socket stands in for {address}");
            }
            socket => sockets.push(socket?),
        }
    }
    Ok(sockets)
}

fn lacks_ipv6(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EADDRNOTAVAIL))
}

fn listen(address: SocketAddr) -> Result<Socket, Error> {
    let socket = Socket::listen(address).map_err(|cause| Error::Bind { address, cause })?;
    if !socket.has_its_address() {
        tracing::warn!(
            "this host does not have the address {} yet; it is served once it appears",
            address.ip()
        );
    }
    Ok(socket)
}
