//! An agent: serves an exchange list over UDP.
//!
//! ```no_run
//! use marathontp::agent::Agent;
//! use marathontp::list::ExchangeList;
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let agent = Agent::builder(ExchangeList::load("pump-station")?).bind()?;
//! agent.handle().set("tank_level", 2.5)?;
//! agent.run_until(std::future::pending()).await?;
//! # Ok(())
//! # }
//! ```

mod access;
mod blocking;
mod builder;
mod change;
mod command;
mod counters;
mod effects;
mod handle;
mod limiter;
mod replays;
pub(crate) mod responder;
mod restore;
mod server;
mod sink;
mod source;
mod store;
pub(crate) mod table;
mod telemetry;
mod write_queue;
mod writer;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub(crate) use access::Rules;
pub use access::{Network, NetworkError};
pub use builder::Builder;
pub(crate) use builder::host_name;
pub(crate) use change::Change;
pub use handle::{Handle, SetError};
pub(crate) use limiter::RateLimit;

use crate::list::ExchangeList;

/// An agent with its sockets bound. It answers once it [runs](Self::run_until).
pub struct Agent {
    server: server::Server,
}

impl Agent {
    /// Starts to set up an agent for `list`.
    pub fn builder(list: ExchangeList) -> Builder {
        Builder::new(list)
    }

    /// The addresses that it listens on.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.server.addresses()
    }

    /// A way to read and set its values, from any thread.
    pub fn handle(&self) -> Handle {
        self.server.handle()
    }

    /// Serves until `shutdown` completes, then ends its sources and sinks.
    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        self.server.run(shutdown).await
    }
}

/// Why an agent cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An address cannot be listened on.
    #[error("cannot listen on {address}: {cause}")]
    Bind {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// A socket failed.
    #[error("cannot receive: {0}")]
    Socket(io::Error),
    /// The named entry has `persist`, but there is no place to keep its value.
    #[error("`{0}` has persist = true, which needs a state directory (--state-dir)")]
    NoStateDirectory(String),
    /// The state directory cannot be used.
    #[error("cannot keep state in {}: {cause}", .directory.display())]
    State {
        /// The directory.
        directory: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
}
