//! The only part that knows all the others: it joins them to sockets and the clock.

mod agent;
mod builder;
mod event_loop;
mod handle;
mod sockets;
mod telemetry;

pub use agent::Agent;
pub use builder::Builder;
pub(crate) use builder::host_name;
pub use handle::{Handle, SetError};
