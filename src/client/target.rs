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
    /// The name that the device's key follows from, if the settings have a key.
    pub(crate) key_name: Option<Arc<str>>,
}

impl Target {
    /// For the device `name`, unless the key is one device's and has a name itself.
    pub(crate) fn new(
        address: SocketAddr,
        name: &Arc<str>,
        settings: Arc<Settings>,
        class: TrafficClass,
    ) -> Self {
        let key_name =
            settings.key.as_ref().map(|key| Arc::clone(key.device_name().unwrap_or(name)));
        Self { address, settings, class, key_name }
    }
}
