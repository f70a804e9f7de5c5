//! Device series in Prometheus's text format, written from the readings at scrape time.

mod family;
mod label_names;
mod sample;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::HashMap;

use self::family::{Content, Family, Part};
use self::sample::Samples;
use super::stream::{CHUNK, Progress};
use crate::list::series::LIST_MISMATCH;
use crate::master::readings::{DeviceIndex, FleetState, Status};

/// Statuses lie all over the heap. A tight loop over this many waits for memory once, not for each.
const FETCHED_TOGETHER: usize = 64;

/// The format wants each family's lines together, so a scrape passes over the devices many
/// times. Holding their statuses keeps all passes to the same poll.
pub(crate) struct Exposition {
    fleet_state: Arc<FleetState>,
    /// Devices with the same layout stand together.
    rows: Vec<Row>,
    families: Vec<Family>,
}

struct Row {
    index: DeviceIndex,
    status: Arc<Status>,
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
        let rows = fleet_state
            .devices()
            .map(|(index, _)| Row { index, status: fleet_state.status(index) })
            .collect();
        Self::new(fleet_state, rows)
    }

    pub(super) fn of_one(fleet_state: Arc<FleetState>, index: DeviceIndex) -> Self {
        let rows = vec![Row { index, status: fleet_state.status(index) }];
        Self::new(fleet_state, rows)
    }

    fn new(fleet_state: Arc<FleetState>, mut rows: Vec<Row>) -> Self {
        rows.sort_by_key(|row| Arc::as_ptr(&row.status.layout));
        let mut parts = HashMap::<&str, Vec<Part>>::default();
        let mut start = 0;
        for group in
            rows.chunk_by(|left, right| Arc::ptr_eq(&left.status.layout, &right.status.layout))
        {
            let (layout, rows) = (&group[0].status.layout, start..start + group.len());
            let mut add = |name, content| {
                parts.entry(name).or_default().push(Part { rows: rows.clone(), content });
            };
            for (number, family) in layout.families.iter().enumerate() {
                add(family.name(), Content::Entries(number));
            }
            if layout.given.is_some()
                && layout.families.iter().all(|family| family.name() != LIST_MISMATCH)
            {
                add(LIST_MISMATCH, Content::ListMismatch);
            }
            start = rows.end;
        }
        let with_heading = |(name, parts)| {
            // Only the master's own series has no heading from a list.
            let heading = fleet_state.layouts.heading(name);
            let family = heading.as_deref().map_or_else(Family::list_mismatch, Family::of_entries);
            Family { parts, ..family }
        };
        let mut listed: Vec<_> = parts.into_iter().map(with_heading).collect();
        listed.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        let families = Family::common(rows.len()).chain(listed).collect();
        Self { fleet_state, rows, families }
    }

    /// Appends the next chunk.
    pub(crate) fn write(&self, cursor: &mut Cursor, out: &mut Vec<u8>) -> Progress {
        let full = out.len() + CHUNK;
        while let Some(family) = self.families.get(cursor.family) {
            let Some(part) = family.parts.get(cursor.part) else {
                cursor.next_family();
                continue;
            };
            let start = out.len();
            let rows = &self.rows[part.rows.clone()][cursor.row..];
            let written = self.write_rows(&family.name, part.content, rows, full, out);
            // A family without samples leaves no trace.
            if !cursor.has_header && out.len() > start {
                out.splice(start..start, family.header.bytes());
                cursor.has_header = true;
            }
            if written < rows.len() {
                cursor.row += written;
                return Progress::More;
            }
            cursor.next_part();
        }
        Progress::Done
    }

    /// Appends the samples of `rows` until `out` has `full` bytes. Says how many rows that took.
    fn write_rows(
        &self,
        name: &str,
        content: Content,
        rows: &[Row],
        full: usize,
        out: &mut Vec<u8>,
    ) -> usize {
        let mut written = 0;
        for block in rows.chunks(FETCHED_TOGETHER) {
            block.iter().for_each(|row| sample::prefetch(content, &row.status));
            for Row { index, status } in block {
                if out.len() >= full {
                    return written;
                }
                Samples { name, device: self.fleet_state.device(*index), out }
                    .write(content, status);
                written += 1;
            }
        }
        written
    }
}

impl Cursor {
    fn next_part(&mut self) {
        (self.part, self.row) = (self.part + 1, 0);
    }

    fn next_family(&mut self) {
        *self = Self { family: self.family + 1, ..Self::default() };
    }
}
