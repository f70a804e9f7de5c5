//! Tells the observer and the log of changes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::Slot;
use crate::list::Position;
use crate::master::Device;
use crate::master::catalog::Layout;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;

/// The time on both clocks. Only timestamps come from the wall.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub(crate) instant: Instant,
    pub(crate) wall: SystemTime,
}

impl Now {
    pub(crate) fn read() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum StatusChange<'a> {
    Up(bool),
    Entry(&'a Layout, Position, &'a Slot<'a>),
}

/// Is told of every change. It runs in the poller's loop, so it must not wait.
pub(crate) trait Observer: Send + Sync {
    fn observe(&self, now: Now, device: &Device, change: StatusChange<'_>);
}

pub(crate) struct Notifier {
    observer: Option<Arc<dyn Observer>>,
    health_log: Mutex<LogThrottle>,
    rival_log: Mutex<LogThrottle>,
}

impl Notifier {
    pub(crate) fn new(observer: Option<Arc<dyn Observer>>) -> Self {
        // A site that fails is logged whole; a fleet that flaps is not.
        let health_log = Mutex::new(LogThrottle::new(200, Duration::from_secs(1)));
        Self { observer, health_log, rival_log: Mutex::default() }
    }

    pub(super) fn has_observer(&self) -> bool {
        self.observer.is_some()
    }

    pub(super) fn notify(&self, now: Now, device: &Device, change: StatusChange<'_>) {
        if let Some(observer) = &self.observer {
            observer.observe(now, device, change);
        }
    }

    pub(super) fn log_up(&self, now: Now, device: &Device) {
        if let Some(skipped) = self.health_log.lock().admit(now.instant) {
            tracing::info!("{} is up{skipped}", Printable(&device.name));
        }
    }

    pub(super) fn log_down(&self, now: Now, device: &Device, reason: &str) {
        if let Some(skipped) = self.health_log.lock().admit(now.instant) {
            tracing::warn!("{} is down: {}{skipped}", Printable(&device.name), Printable(reason));
        }
    }

    pub(crate) fn log_rivals(&self, now: Now, device: &Device, [one, other]: [SocketAddr; 2]) {
        if let Some(skipped) = self.rival_log.lock().admit(now.instant) {
            tracing::warn!(
                "two devices seem to dial in as {}: {one} and {other} keep replacing each other; \
                 give each a name or id of its own{skipped}",
                Printable(&device.name)
            );
        }
    }
}
