//! Where a request goes, in which session, and in which class of traffic.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::Settings;
use crate::secure::Channel;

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
    /// Made from `settings`, so there is one if they have a key.
    pub(crate) session: Option<Session>,
}

/// The keyed session with one device, renewed as needed. Its clones are the same session. It is
/// tied to no address, and to no key but the one that it was made with.
#[derive(Clone)]
pub(crate) struct Session(Arc<Mutex<Channel>>);

impl Session {
    /// `None` without a key. It is for the device `name`, unless the key is one device's and has
    /// a name itself. Nothing is sent until a request needs it.
    pub(crate) fn new(now: Instant, name: &Arc<str>, settings: &Settings) -> Option<Self> {
        let key = settings.key.as_ref()?;
        let name = Arc::clone(key.device_name().unwrap_or(name));
        Some(Self(Arc::new(Mutex::new(Channel::new(now, key.clone(), name)))))
    }

    /// The name that the device's key follows from.
    pub(super) fn name(&self) -> Arc<str> {
        Arc::clone(self.channel().name())
    }

    pub(super) fn channel(&self) -> MutexGuard<'_, Channel> {
        self.0.lock()
    }
}
