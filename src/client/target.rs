//! Where a request goes, and in which class of traffic.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Settings;

/// Each class has its own share of the buffers, so silent devices cannot crowd out live ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// For devices that answered last time.
    Steady,
    /// For those that did not, or were never asked.
    Probing,
}

impl Lane {
    pub(super) const COUNT: usize = 2;
}

/// Where a request goes, and how.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) address: SocketAddr,
    pub(crate) settings: Arc<Settings>,
    pub(crate) lane: Lane,
}
