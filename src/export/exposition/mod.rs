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
use crate::master::readings::{Roster, Seat, Status};

/// Statuses lie all over the heap. A tight loop over this many waits for memory once, not for each.
const FETCHED_TOGETHER: usize = 64;

/// The format wants each family's lines together, so a scrape passes over the devices many
/// times. Holding their statuses keeps all passes to the same poll.
pub(crate) struct Exposition {
    roster: Arc<Roster>,
    /// Devices with the same list stand together.
    rows: Vec<(Seat, Arc<Status>)>,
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
    pub(crate) fn of_all(roster: Arc<Roster>) -> Self {
        let rows = roster.devices().map(|(seat, _)| (seat, roster.status(seat))).collect();
        Self::new(roster, rows)
    }

    pub(super) fn of_one(roster: Arc<Roster>, seat: Seat) -> Self {
        let rows = vec![(seat, roster.status(seat))];
        Self::new(roster, rows)
    }

    fn new(roster: Arc<Roster>, mut rows: Vec<(Seat, Arc<Status>)>) -> Self {
        let list_of = |(seat, _): &(Seat, _)| roster.device(*seat).list();
        rows.sort_by_key(|row| Arc::as_ptr(list_of(row)));
        let mut listed = BTreeMap::new();
        let mut start = 0;
        for group in rows.chunk_by(|left, right| Arc::ptr_eq(list_of(left), list_of(right))) {
            let entries = list_of(&group[0]).positions();
            for (family, content) in
                entries.flat_map(|(position, entry)| Family::of_entry(position, entry))
            {
                let family = listed.entry(family.name.clone()).or_insert(family);
                family.parts.push((start..start + group.len(), content));
            }
            start += group.len();
        }
        let families = Family::common(rows.len()).chain(listed.into_values()).collect();
        Self { roster, rows, families }
    }

    /// Appends the next chunk.
    pub(crate) fn write(&self, cursor: &mut Cursor, out: &mut Vec<u8>) -> Progress {
        let full = out.len() + CHUNK;
        while let Some(family) = self.families.get(cursor.family) {
            while let Some((rows, content)) = family.parts.get(cursor.part) {
                for block in self.rows[rows.start + cursor.row..rows.end].chunks(FETCHED_TOGETHER) {
                    block.iter().for_each(|(_, status)| sample::fetch(*content, status));
                    for (seat, status) in block {
                        let start = out.len();
                        if start >= full {
                            return Progress::More;
                        }
                        Samples { name: &family.name, device: self.roster.device(*seat), out }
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
