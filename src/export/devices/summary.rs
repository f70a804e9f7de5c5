//! What the fleet's list says of one device.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::master::Device;
use crate::master::readings::{Health, Status, Timestamp};

/// In the order of the list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Condition {
    Down,
    /// Up, with entries that lack a value, or without its catalog.
    Degraded,
    Pending,
    Up,
}

#[derive(Serialize)]
pub(super) struct Summary<'a> {
    name: &'a str,
    up: bool,
    condition: Condition,
    cause: Option<&'static str>,
    reason: Option<String>,
    address: &'a str,
    serial: &'a str,
    identifier: &'a str,
    labels: BTreeMap<&'a str, &'a str>,
    last_success: Option<f64>,
    rtt_seconds: Option<f64>,
    loss: Option<f64>,
    polls: u64,
    poll_failures: u64,
    retransmits: u64,
    list_mismatch: Option<String>,
    catalog_error: Option<&'a str>,
}

impl Condition {
    pub(super) const ALL: [Self; 4] = [Self::Down, Self::Degraded, Self::Pending, Self::Up];

    pub(super) fn of(status: &Status) -> Self {
        match status.health {
            Health::Down(..) => Self::Down,
            Health::Unknown | Health::Overdue => Self::Pending,
            Health::Up
                if status.errors().next().is_some() || status.layout.catalog_error().is_some() =>
            {
                Self::Degraded
            }
            Health::Up => Self::Up,
        }
    }
}

impl<'a> Summary<'a> {
    pub(super) fn new(device: &'a Device, status: &'a Status) -> Self {
        let catalog_error = status.layout.catalog_error();
        let reason = match (&status.health, catalog_error) {
            (Health::Down(_, reason), _) => Some(reason.to_string()),
            (Health::Overdue, _) => Some("its next readings are long overdue".to_owned()),
            (_, Some(reason)) => Some(reason.to_owned()),
            _ => status.errors().next().map(|(entry, error)| format!("{}: {error}", entry.id())),
        };
        Self {
            name: &device.name,
            up: status.health == Health::Up,
            condition: Condition::of(status),
            cause: status.health.cause(),
            reason,
            address: status.identity.address(),
            serial: status.identity.serial(),
            identifier: status.identity.identifier(),
            labels: device.labels.pairs().collect(),
            last_success: status.last_success.map(Timestamp::seconds),
            rtt_seconds: status.round_trip.map(|time| time.seconds()),
            loss: status.counts.loss(),
            polls: status.counts.polls,
            poll_failures: status.counts.failures,
            retransmits: status.counts.retransmits,
            list_mismatch: status.disagreement(),
            catalog_error,
        }
    }
}
