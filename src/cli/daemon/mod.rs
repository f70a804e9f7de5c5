//! What the agent and the master share as services.

mod reload;
mod reload_socket;
pub(super) mod systemd;

#[cfg(feature = "master")]
pub(super) use reload::ReloadRequests;
pub(super) use reload::{ReloadFlags, ReloadMetrics, load_again};
pub(super) use reload_socket::request_reload;
