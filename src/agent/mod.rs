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

mod answer;
mod error;
mod io;
mod server;
mod source;
mod state;
mod write;

pub(crate) use answer::{Keys, LOOPBACK, RateLimit, Request, Responder, Rules};
pub use answer::{Network, NetworkError};
pub use error::Error;
pub(crate) use server::host_name;
pub use server::{Agent, Builder, Handle, SetError};
#[cfg(any(test, feature = "unstable-internals"))]
#[cfg(all(feature = "ulep", feature = "iot", feature = "utp"))]
pub(crate) use source::InMemorySource;
pub(crate) use source::{SourceError, Trial, try_sources};
pub(crate) use state::Device;
#[cfg(any(test, feature = "unstable-internals"))]
pub(crate) use state::Table;
pub(crate) use write::respond_in_memory;
#[cfg(test)]
pub(crate) use {
    answer::{Outcome, PendingAnswer},
    write::CheckedWrite,
};
