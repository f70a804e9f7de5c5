//! Device series in Prometheus's text format, written from the readings at scrape time.

mod family;
mod label_names;
mod sample;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use self::family::{Content, Family, Part};
use self::sample::Samples;
use super::stream::{CHUNK, Progress};
use crate::master::readings::{DeviceIndex, FleetState, Status};

/// The format wants each family's lines together, so a scrape passes over the devices many
/// times. Holding their statuses keeps all passes to the same poll.
pub(crate) struct Exposition {
    fleet_state: Arc<FleetState>,
    /// Devices with the same layout stand together.
    rows: Vec<Row>,
    families: Vec<Family>,
    /// Those of a family stand together.
    parts: Vec<Part>,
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
        let now = Instant::now();
        let row = |(index, _)| Row { index, status: fleet_state.report(index).status_at(now) };
        let rows = fleet_state.devices().map(row).collect();
        Self::new(fleet_state, rows)
    }

    pub(super) fn of_one(fleet_state: Arc<FleetState>, index: DeviceIndex) -> Self {
        let rows = vec![Row { index, status: fleet_state.status(index) }];
        Self::new(fleet_state, rows)
    }

    fn new(fleet_state: Arc<FleetState>, mut rows: Vec<Row>) -> Self {
        rows.sort_by_key(|row| Arc::as_ptr(&row.status.layout));
        let listed = listed_parts(&rows);
        let count = Family::common().len() + listed.len();
        let (mut families, mut parts) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for (family, content) in Family::common() {
            families.push(family);
            parts.push(Part { rows: 0..rows.len(), content });
        }
        for namesakes in listed.chunk_by(|(left, _), (right, _)| left == right) {
            let (name, places) = (namesakes[0].0, parts.len()..parts.len() + namesakes.len());
            families
                .extend(fleet_state.layouts.heading(name).map(|own| Family::listed(own, places)));
            parts.extend(namesakes.iter().map(|(_, part)| part.clone()));
        }
        Self { fleet_state, rows, families, parts }
    }

    /// Appends the next chunk.
    pub(crate) fn write(&self, cursor: &mut Cursor, out: &mut Vec<u8>) -> Progress {
        let full = out.len() + CHUNK;
        while let Some(family) = self.families.get(cursor.family) {
            let Some(part) = self.parts[family.parts.clone()].get(cursor.part) else {
                cursor.next_family();
                continue;
            };
            let start = out.len();
            if !cursor.has_header {
                family.write_header(out);
            }
            let (rows, header_end) = (&self.rows[part.rows.clone()][cursor.row..], out.len());
            let written =
                self.write_rows(family.name(), part.content, rows, full + header_end - start, out);
            if out.len() > header_end {
                cursor.has_header = true;
            } else {
                // A family without samples leaves no trace.
                out.truncate(start);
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
        for (written, Row { index, status }) in rows.iter().enumerate() {
            if out.len() >= full {
                return written;
            }
            Samples { name, device: self.fleet_state.device(*index), out }.write(content, status);
        }
        rows.len()
    }
}

/// The parts that depend on a layout, sorted by their families' names.
fn listed_parts(rows: &[Row]) -> Vec<(&str, Part)> {
    let (mut parts, mut start) = (Vec::new(), 0);
    for group in rows.chunk_by(|left, right| Arc::ptr_eq(&left.status.layout, &right.status.layout))
    {
        let (layout, rows) = (&group[0].status.layout, start..start + group.len());
        let families = layout.families.iter().enumerate();
        let contents = families.map(|(number, family)| (family.name(), Content::Entries(number)));
        parts.extend(contents.map(|(name, content)| (name, Part { rows: rows.clone(), content })));
        start = rows.end;
    }
    parts.sort_unstable_by_key(|(name, part)| (*name, part.rows.start));
    parts
}

impl Cursor {
    fn next_part(&mut self) {
        (self.part, self.row) = (self.part + 1, 0);
    }

    fn next_family(&mut self) {
        *self = Self { family: self.family + 1, ..Self::default() };
    }
}
