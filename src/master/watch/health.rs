//! Tells how each watched inventory does, in series and in the log.

use std::time::Instant;

use metrics::{Counter, Gauge};

use crate::input::FileError;
use crate::master::config::Contents;
use crate::master::fleet::replace_control;
use crate::process::metrics::label_value;
use crate::process::throttle::LogThrottle;

const UP: &str = "marathontp_master_inventory_up";
const DEVICES: &str = "marathontp_master_inventory_devices";
const FAILURES: &str = "marathontp_master_inventory_failures_total";

pub(super) struct Health {
    /// Unlike any other's.
    pub(super) name: String,
    up: Gauge,
    devices: Gauge,
    failures: Counter,
    past: Past,
}

/// What an inventory keeps over a reload, which registers its series anew.
#[derive(Default)]
struct Past {
    failures: u64,
    /// What the last look failed with.
    causes: Vec<String>,
    log: LogThrottle,
}

impl Health {
    /// Registers the series, and goes on from the inventory's health before a reload.
    pub(super) fn new(name: String, earlier: Option<Self>) -> Self {
        metrics::describe_gauge!(
            UP,
            "0 if the inventory could not be read, and its last good devices are polled"
        );
        metrics::describe_gauge!(DEVICES, "Devices that the inventory lists, for all shards");
        metrics::describe_counter!(FAILURES, "Times that the inventory could not be read");
        let shown: String = name.chars().map(replace_control).collect();
        let label = [("inventory", label_value(&shown))];
        Self {
            up: metrics::gauge!(UP, &label),
            devices: metrics::gauge!(DEVICES, &label),
            failures: metrics::counter!(FAILURES, &label),
            name,
            past: earlier.map(|earlier| earlier.past).unwrap_or_default(),
        }
    }

    pub(super) fn show(&self, contents: &Contents) {
        self.up.set(u8::from(self.past.causes.is_empty() && !contents.awaits_first_answer()));
        self.devices.set(contents.device_count() as f64);
        self.failures.absolute(self.past.failures);
    }

    /// After a look. A cause that lasts is logged once.
    pub(super) fn record(&mut self, contents: &Contents, errors: &[FileError]) {
        let causes: Vec<_> = errors.iter().map(ToString::to_string).collect();
        for cause in causes.iter().filter(|cause| !self.past.causes.contains(cause)) {
            let skipped = self.past.log.admit(Instant::now());
            // The start of a failure is always logged.
            if skipped.is_some() || (self.past.causes.is_empty() && *cause == causes[0]) {
                let skipped = skipped.map(|skipped| skipped.to_string()).unwrap_or_default();
                tracing::error!(
                    "an inventory is not read, so its last good devices stay{skipped}: {cause}"
                );
            }
        }
        if causes.is_empty() && !self.past.causes.is_empty() {
            tracing::info!("the inventory {} is good again", self.name);
        }
        self.past.failures += u64::from(!causes.is_empty());
        self.past.causes = causes;
        self.show(contents);
    }
}
