//! Tells how each watched inventory does, in series and in the log.

use std::time::Instant;

use metrics::{Counter, Gauge, Key};

use crate::input::FileError;
use crate::master::config::Contents;
use crate::master::fleet::write_label_value;
use crate::process::OwnMetrics;
use crate::process::throttle::LogThrottle;

const UP: &str = "marathontp_master_inventory_up";
const DEVICES: &str = "marathontp_master_inventory_devices";
const FAILURES: &str = "marathontp_master_inventory_failures_total";

/// Its series go when it is dropped.
pub(super) struct Health {
    /// Unlike any other's.
    pub(super) name: String,
    own: OwnMetrics,
    up: Gauge,
    devices: Gauge,
    failures: Counter,
    /// What the last look failed with.
    causes: Vec<String>,
    log: LogThrottle,
}

impl Health {
    pub(super) fn new(name: String, own: OwnMetrics) -> Self {
        metrics::describe_gauge!(
            UP,
            "0 if the inventory could not be read, and its last good devices are polled"
        );
        metrics::describe_gauge!(DEVICES, "Devices that the inventory lists, for all shards");
        metrics::describe_counter!(FAILURES, "Times that the inventory could not be read");
        let label = label_of(&name);
        Self {
            up: metrics::gauge!(UP, &label),
            devices: metrics::gauge!(DEVICES, &label),
            failures: metrics::counter!(FAILURES, &label),
            name,
            own,
            causes: Vec::new(),
            log: LogThrottle::default(),
        }
    }

    pub(super) fn show(&self, contents: &Contents) {
        self.up.set(u8::from(self.causes.is_empty() && !contents.awaits_first_answer()));
        self.devices.set(contents.device_count() as f64);
    }

    /// After a look. A cause that lasts is logged once.
    pub(super) fn record(&mut self, contents: &Contents, errors: &[FileError]) {
        let causes: Vec<_> = errors.iter().map(ToString::to_string).collect();
        for cause in causes.iter().filter(|cause| !self.causes.contains(cause)) {
            let skipped = self.log.admit(Instant::now());
            // The start of a failure is always logged.
            if skipped.is_some() || (self.causes.is_empty() && *cause == causes[0]) {
                let skipped = skipped.map(|skipped| skipped.to_string()).unwrap_or_default();
                tracing::error!(
                    "an inventory is not read, so its last good devices stay{skipped}: {cause}"
                );
            }
        }
        if causes.is_empty() && !self.causes.is_empty() {
            tracing::info!("the inventory {} is good again", self.name);
        }
        self.failures.increment((!causes.is_empty()).into());
        self.causes = causes;
        self.show(contents);
    }
}

impl Drop for Health {
    fn drop(&mut self) {
        for series in [UP, DEVICES, FAILURES] {
            self.own.remove(&Key::from_parts(series, &label_of(&self.name)));
        }
    }
}

/// The recorder writes a value as it is given.
fn label_of(name: &str) -> [(&'static str, String); 1] {
    let mut escaped = Vec::new();
    write_label_value(name, &mut escaped);
    [("inventory", String::from_utf8_lossy(&escaped).into_owned())]
}
