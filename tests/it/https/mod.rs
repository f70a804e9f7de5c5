//! TLS and logins, on the master's port and on the agent's.

mod agent;
#[cfg_attr(not(feature = "master"), allow(dead_code, reason = "a smaller build has fewer tests"))]
mod client;
#[cfg(feature = "master")]
mod master;
#[cfg(feature = "master")]
mod writes;
