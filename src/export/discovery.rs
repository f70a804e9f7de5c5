//! `/sd`: each device as a Prometheus target of its own.

use std::io;

use serde_json::json;

use super::stream::{CHUNK, Progress};
use crate::master::readings::FleetState;

/// Appends the next chunk of the list, from device `next` on. `master` is the address under
/// which Prometheus reaches this master.
pub(super) fn write(
    fleet_state: &FleetState,
    master: &str,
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
        let target =
            json!({ "targets": [master], "labels": { "__param_device": name, "instance": name } });
        serde_json::to_writer(&mut *out, &target)?;
        *next += 1;
    }
    out.extend_from_slice(b"]\n");
    Ok(Progress::Done)
}
