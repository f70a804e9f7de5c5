//! One device, with its entries and their values.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;

use super::shown::ShownValue;
use super::summary::Summary;
use crate::export::fingerprint::fingerprint;
use crate::export::run_id::RUN_ID;
use crate::list::{Access, Position};
use crate::master::readings::{DeviceIndex, FleetState, PollTiming, Status, Timestamp};

#[derive(Serialize)]
struct Details<'a> {
    now: f64,
    run_id: u32,
    #[serde(flatten)]
    summary: Summary<'a>,
    /// `None` if it dials in.
    interval_seconds: Option<f64>,
    writes_enabled: bool,
    entries: Vec<EntryView<'a>>,
    recent_polls: Vec<PollView>,
}

/// Bounds and states come as text, since JavaScript would round a long integer.
#[derive(Serialize)]
struct EntryView<'a> {
    index: u16,
    id: String,
    name: &'a str,
    labels: BTreeMap<&'a str, &'a str>,
    r#type: &'static str,
    kind: &'static str,
    access: &'static str,
    /// Of an entry that the master may write.
    fingerprint: Option<String>,
    min: Option<String>,
    max: Option<String>,
    states: Vec<StateView<'a>>,
    poll_interval_seconds: Option<f64>,
    optional: bool,
    description: Option<&'a str>,
    unit: Option<&'a str>,
    #[serde(flatten)]
    shown: ShownValue<'a>,
}

#[derive(Serialize)]
struct StateView<'a> {
    text: String,
    name: &'a str,
}

#[derive(Serialize)]
struct PollView {
    answered: bool,
    rtt_seconds: Option<f64>,
}

pub(crate) fn details(fleet_state: &FleetState, index: DeviceIndex) -> serde_json::Result<Vec<u8>> {
    let (device, status) = (fleet_state.device(index), fleet_state.status(index));
    let entries =
        status.layout.list.positions().map(|(position, _)| EntryView::new(&status, position));
    serde_json::to_vec(&Details {
        now: Timestamp::from(SystemTime::now()).seconds(),
        run_id: *RUN_ID,
        summary: Summary::new(device, &status),
        interval_seconds: device.address().map(|_| device.profile.interval.as_secs_f64()),
        writes_enabled: fleet_state.fleet.write_token.is_some(),
        entries: entries.collect(),
        recent_polls: fleet_state.rtt_history(index).iter().map(PollView::from).collect(),
    })
}

impl<'a> EntryView<'a> {
    fn new(status: &'a Status, position: Position) -> Self {
        let entry = status.layout.list.at(position);
        let error = status.error_at(position).map(|error| error.to_string());
        let states =
            entry.states.iter().map(|(number, name)| StateView { text: number.to_string(), name });
        Self {
            index: entry.index().0,
            id: entry.id(),
            name: entry.name(),
            labels: entry.labels.pairs().collect(),
            r#type: entry.ty().name(),
            kind: entry.kind().name(),
            access: entry.access().name(),
            fingerprint: (entry.access() == Access::ReadWrite).then(|| fingerprint(status, entry)),
            min: entry.min.as_ref().map(ToString::to_string),
            max: entry.max.as_ref().map(ToString::to_string),
            states: states.collect(),
            poll_interval_seconds: entry.poll_interval.map(|time| time.as_secs_f64()),
            optional: entry.is_optional,
            description: entry.description(),
            unit: entry.unit(),
            shown: ShownValue::new(entry, status.values.value(position), error),
        }
    }
}

impl From<PollTiming> for PollView {
    fn from(timing: PollTiming) -> Self {
        match timing {
            PollTiming::Timed(time) => Self { answered: true, rtt_seconds: Some(time.seconds()) },
            PollTiming::Repeated | PollTiming::Failed => {
                Self { answered: timing != PollTiming::Failed, rtt_seconds: None }
            }
        }
    }
}
