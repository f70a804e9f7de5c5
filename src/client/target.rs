//! Where a request goes, and in which class of traffic.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Settings;

/// Each class has its own share of the buffers, so silent devices cannot crowd out live ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TrafficClass {
    /// For devices that answered last time.
    Live,
    /// For those that did not, or were never asked.
    Probe,
}

impl TrafficClass {
    pub(super) const COUNT: usize = 2;
}

/// Where a request goes, and how.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) address: SocketAddr,
    pub(crate) settings: Arc<Settings>,
    pub(crate) class: TrafficClass,
}
