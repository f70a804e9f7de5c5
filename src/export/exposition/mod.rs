//! Device series in Prometheus's text format, written from the readings at scrape time.

mod family;
mod sample;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::family::Family;
use self::sample::Samples;
use super::stream::{CHUNK, Progress};
use crate::master::readings::{DeviceIndex, FleetState, Status};

/// Statuses lie all over the heap. A tight loop over this many waits for memory once, not for each.
const FETCHED_TOGETHER: usize = 64;

/// The format wants each family's lines together, so a scrape passes over the devices many
/// times. Holding their statuses keeps all passes to the same poll.
pub(crate) struct Exposition {
    fleet_state: Arc<FleetState>,
    /// Devices with the same list stand together.
    rows: Vec<(DeviceIndex, Arc<Status>)>,
    families: Vec<Family>,
}

/// How far an exposition has been written.
#[derive(Default)]
pub(crate) struct Cursor {
    family: usize,
    part: usize,
    row: usize,
    has_header: bool,
}

impl Exposition {
    pub(crate) fn of_all(fleet_state: Arc<FleetState>) -> Self {
        let rows =
            fleet_state.devices().map(|(index, _)| (index, fleet_state.status(index))).collect();
        Self::new(fleet_state, rows)
    }

    pub(super) fn of_one(fleet_state: Arc<FleetState>, index: DeviceIndex) -> Self {
        let rows = vec![(index, fleet_state.status(index))];
        Self::new(fleet_state, rows)
    }

    fn new(fleet_state: Arc<FleetState>, mut rows: Vec<(DeviceIndex, Arc<Status>)>) -> Self {
        rows.sort_by_key(|(_, status)| Arc::as_ptr(&status.list));
        let mut listed = BTreeMap::new();
        let mut start = 0;
        for group in rows.chunk_by(|left, right| Arc::ptr_eq(&left.1.list, &right.1.list)) {
            let entries = group[0].1.list.positions();
            for (family, content) in
                entries.flat_map(|(position, entry)| Family::of_entry(position, entry))
            {
                let family = listed.entry(family.name.clone()).or_insert(family);
                family.parts.push((start..start + group.len(), content));
            }
            start += group.len();
        }
        let families = Family::common(rows.len()).chain(listed.into_values()).collect();
        Self { fleet_state, rows, families }
    }

    /// Appends the next chunk.
    pub(crate) fn write(&self, cursor: &mut Cursor, out: &mut Vec<u8>) -> Progress {
        let full = out.len() + CHUNK;
        while let Some(family) = self.families.get(cursor.family) {
            while let Some((rows, content)) = family.parts.get(cursor.part) {
                for block in self.rows[rows.start + cursor.row..rows.end].chunks(FETCHED_TOGETHER) {
                    block.iter().for_each(|(_, status)| sample::fetch(*content, status));
                    for (index, status) in block {
                        let start = out.len();
                        if start >= full {
                            return Progress::More;
                        }
                        Samples {
                            name: &family.name,
                            device: self.fleet_state.device(*index),
                            out,
                        }
                        .write(*content, status);
                        // A family without samples leaves no trace.
                        if !cursor.has_header && out.len() > start {
                            out.splice(start..start, family.header.bytes());
                            cursor.has_header = true;
                        }
                        cursor.row += 1;
                    }
                }
                (cursor.part, cursor.row) = (cursor.part + 1, 0);
            }
            *cursor = Cursor { family: cursor.family + 1, ..Cursor::default() };
        }
        Progress::Done
    }
}
