//! `/api/devices`: the fleet, a page at a time, and one device in full.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;

use crate::list::Position;
use crate::master::Device;
use crate::master::readings::{DeviceIndex, FleetState, Health, Identity, PollTiming, Status};
use crate::text::json::unix_seconds;
use crate::wire::Json;

pub(super) const DEFAULT_LIMIT: usize = 100;
pub(super) const MAX_LIMIT: usize = 1000;
/// Each word is looked for in each device.
pub(super) const MAX_SEARCH: usize = 255;

pub(super) struct Selection {
    /// Words that must all occur, in any letter case.
    pub(super) search: String,
    pub(super) offset: usize,
    pub(super) limit: usize,
}

/// In the order of the list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Condition {
    Down,
    /// Up, with entries that lack a value, or without its catalog.
    Degraded,
    Pending,
    Up,
}

#[derive(Serialize)]
struct Page<'a> {
    now: f64,
    /// Of the whole fleet, whatever the search.
    counts: BTreeMap<Condition, usize>,
    total: usize,
    matching: usize,
    offset: usize,
    devices: Vec<Summary<'a>>,
}

#[derive(Serialize)]
struct Summary<'a> {
    name: &'a str,
    up: bool,
    condition: Condition,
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

#[derive(Serialize)]
struct Details<'a> {
    now: f64,
    #[serde(flatten)]
    summary: Summary<'a>,
    entries: Vec<EntryView<'a>>,
    recent_polls: Vec<PollView>,
}

#[derive(Serialize)]
struct EntryView<'a> {
    index: u16,
    name: &'a str,
    labels: BTreeMap<&'a str, &'a str>,
    optional: bool,
    description: Option<&'a str>,
    unit: Option<&'a str>,
    value: Option<Json<'a>>,
    /// JavaScript would round a long integer.
    text: Option<String>,
    state: Option<&'a str>,
    error: Option<String>,
}

#[derive(Serialize)]
struct PollView {
    answered: bool,
    rtt_seconds: Option<f64>,
}

pub(super) fn page(fleet_state: &FleetState, selection: &Selection) -> serde_json::Result<Vec<u8>> {
    let search = selection.search.to_lowercase();
    let conditions = [Condition::Down, Condition::Degraded, Condition::Pending, Condition::Up];
    let mut counts = BTreeMap::from(conditions.map(|condition| (condition, 0)));
    let (mut matching, mut scratch) = (Vec::new(), String::new());
    for (index, device) in fleet_state.devices() {
        let status = fleet_state.status(index);
        let condition = Condition::of(&status);
        *counts.entry(condition).or_default() += 1;
        if search.is_empty() || matches(device, &status.identity, &search, &mut scratch) {
            matching.push((condition, index));
        }
    }
    matching.sort_by_key(|&(condition, _)| condition);

    let shown = matching.iter().skip(selection.offset).take(selection.limit);
    let shown: Vec<_> =
        shown.map(|&(_, index)| (fleet_state.device(index), fleet_state.status(index))).collect();
    serde_json::to_vec(&Page {
        now: unix_seconds(SystemTime::now()),
        counts,
        total: fleet_state.devices().len(),
        matching: matching.len(),
        offset: selection.offset,
        devices: shown.iter().map(|(device, status)| Summary::new(device, status)).collect(),
    })
}

pub(super) fn details(fleet_state: &FleetState, index: DeviceIndex) -> serde_json::Result<Vec<u8>> {
    let (device, status) = (fleet_state.device(index), fleet_state.status(index));
    let entries =
        status.layout.list.positions().map(|(position, _)| EntryView::new(&status, position));
    serde_json::to_vec(&Details {
        now: unix_seconds(SystemTime::now()),
        summary: Summary::new(device, &status),
        entries: entries.collect(),
        recent_polls: fleet_state.rtt_history(index).iter().map(PollView::from).collect(),
    })
}

fn matches(device: &Device, identity: &Identity, search: &str, text: &mut String) -> bool {
    text.clear();
    let fields = [&*device.name, &identity.address, &identity.serial, &identity.identifier];
    fields.into_iter().for_each(|field| text.extend([field, " "]));
    device.labels.pairs().for_each(|(name, value)| text.extend([name, "=", value, " "]));
    if text.is_ascii() {
        text.make_ascii_lowercase();
    } else {
        *text = text.to_lowercase();
    }
    search.split_whitespace().all(|word| text.contains(word))
}

impl Condition {
    fn of(status: &Status) -> Self {
        match status.health {
            Health::Down(_) => Self::Down,
            Health::Unknown => Self::Pending,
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
    fn new(device: &'a Device, status: &'a Status) -> Self {
        let catalog_error = status.layout.catalog_error();
        let reason = match (&status.health, catalog_error) {
            (Health::Down(reason), _) => Some(reason.to_string()),
            (_, Some(reason)) => Some(reason.to_owned()),
            _ => status.errors().next().map(|(entry, error)| format!("{}: {error}", entry.id())),
        };
        Self {
            name: &device.name,
            up: status.health == Health::Up,
            condition: Condition::of(status),
            reason,
            address: &status.identity.address,
            serial: &status.identity.serial,
            identifier: &status.identity.identifier,
            labels: device.labels.pairs().collect(),
            last_success: status.last_success.map(unix_seconds),
            rtt_seconds: status.round_trip.map(|time| time.as_secs_f64()),
            loss: status.counts.loss(),
            polls: status.counts.polls,
            poll_failures: status.counts.failures,
            retransmits: status.counts.retransmits,
            list_mismatch: status.disagreement(),
            catalog_error,
        }
    }
}

impl<'a> EntryView<'a> {
    fn new(status: &'a Status, position: Position) -> Self {
        let entry = status.layout.list.at(position);
        let value = status.values.get(position.0).and_then(|slot| slot.as_ref().ok());
        Self {
            index: entry.index().0,
            name: entry.name(),
            labels: entry.labels.pairs().collect(),
            optional: entry.is_optional,
            description: entry.description(),
            unit: entry.unit(),
            value: value.map(Json),
            text: value.map(ToString::to_string),
            state: value.and_then(|value| entry.state_name(value)),
            error: status.error_at(position).map(|error| error.to_string()),
        }
    }
}

impl From<PollTiming> for PollView {
    fn from(timing: PollTiming) -> Self {
        match timing {
            PollTiming::Timed(time) => {
                Self { answered: true, rtt_seconds: Some(time.as_secs_f64()) }
            }
            PollTiming::Repeated | PollTiming::Failed => {
                Self { answered: timing != PollTiming::Failed, rtt_seconds: None }
            }
        }
    }
}
