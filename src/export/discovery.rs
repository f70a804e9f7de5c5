//! `/sd`: each device as a Prometheus target of its own.

use std::io;

use serde_json::json;

use super::stream::{CHUNK, Progress};
use crate::http::ExternalUrl;
use crate::master::readings::FleetState;

/// How Prometheus reaches this master. What is `None` is left to its scrape config.
pub(super) struct Location {
    pub(super) authority: String,
    pub(super) scheme: Option<String>,
    pub(super) metrics_path: Option<String>,
}

impl From<ExternalUrl> for Location {
    fn from(ExternalUrl(url): ExternalUrl) -> Self {
        Self {
            authority: url.authority().to_owned(),
            scheme: Some(url.scheme().to_owned()),
            metrics_path: Some(format!("{}/metrics", url.prefix())),
        }
    }
}

/// Appends the next chunk of the list, from device `next` on.
pub(super) fn write(
    fleet_state: &FleetState,
    master: &Location,
    next: &mut usize,
    out: &mut Vec<u8>,
) -> io::Result<Progress> {
    if *next == 0 {
        out.push(b'[');
    }
    for device in &fleet_state.fleet.devices[*next..] {
        if out.len() >= CHUNK {
            return Ok(Progress::More);
        }
        if *next > 0 {
            out.push(b',');
        }
        let name = &*device.name;
        let mut target = json!({
            "targets": [master.authority],
            "labels": { "__param_device": name, "instance": name },
        });
        for (label, value) in
            [("__scheme__", &master.scheme), ("__metrics_path__", &master.metrics_path)]
        {
            if let Some(value) = value {
                target["labels"][label] = json!(value);
            }
        }
        serde_json::to_writer(&mut *out, &target)?;
        *next += 1;
    }
    out.extend_from_slice(b"]\n");
    Ok(Progress::Done)
}
