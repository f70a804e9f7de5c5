//! What the agent and the master share as services.

mod reload;
pub(super) mod systemd;

pub(super) use reload::{Hangups, ReloadMetrics, load, load_again};
