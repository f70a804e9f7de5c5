//! One page of the fleet: filtered, sorted and cut.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;

use super::column::{Cell, Column, Heading};
use super::order::{Direction, SortBy, SortKey, sorted_range};
use super::selection::Selection;
use super::summary::{Condition, Summary};
use crate::master::Device;
use crate::master::readings::{FleetState, Status, Timestamp};

#[derive(Serialize)]
struct Page<'a> {
    now: f64,
    /// Of the whole fleet, whatever the filter, as are `causes` and `total`.
    counts: BTreeMap<Condition, usize>,
    causes: BTreeMap<&'static str, usize>,
    total: usize,
    matching: usize,
    offset: usize,
    column: Option<Heading<'a>>,
    devices: Vec<Line<'a>>,
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    cell: Option<Cell<'a>>,
}

/// Holding the status keeps what is shown to the poll that it was sorted by.
struct Match<'a> {
    device: &'a Device,
    status: Arc<Status>,
    condition: Condition,
}

pub(crate) fn page(
    fleet_state: &FleetState,
    selection: &Selection<'_>,
) -> serde_json::Result<Vec<u8>> {
    let &Selection { sort, direction, offset, limit, .. } = selection;
    let (mut counts, mut causes) = ([0; Condition::ALL.len()], BTreeMap::new());
    let (mut matches, mut scratch) = (Vec::new(), String::new());
    for (index, device) in fleet_state.devices() {
        let status = fleet_state.status(index);
        let condition = Condition::of(&status);
        counts[condition as usize] += 1;
        if let (Condition::Down, Some(cause)) = (condition, status.health.cause()) {
            *causes.entry(cause).or_default() += 1;
        }
        if selection.filter.admits(device, &status, &mut scratch) {
            matches.push(Match { device, status, condition });
        }
    }

    let column = selection.column.map(|choice| {
        let direction = if sort == SortBy::Value { direction } else { Direction::Descending };
        Column::new(choice, direction, matches.iter().map(|found| &*found.status))
    });
    let mut keys: Vec<_> =
        matches.iter().map(|found| found.key(sort, column.as_ref())).zip(0_usize..).collect();
    // The fleet is in the order of names, so a tie goes by name.
    let shown = sorted_range(&mut keys, offset, limit, |left, right| {
        direction.compare(left.0, right.0).then(left.1.cmp(&right.1))
    });
    let lines =
        shown.iter().map(|&(_, at)| &matches[at]).map(|Match { device, status, .. }| Line {
            summary: Summary::new(device, status),
            cell: column.as_ref().and_then(|column| column.cell(status)),
        });
    serde_json::to_vec(&Page {
        now: Timestamp::from(SystemTime::now()).seconds(),
        counts: Condition::ALL.into_iter().zip(counts).collect(),
        causes,
        total: fleet_state.devices().len(),
        matching: matches.len(),
        offset,
        column: column.as_ref().map(Column::heading),
        devices: lines.collect(),
    })
}

impl Match<'_> {
    fn key<'a>(&'a self, sort: SortBy, column: Option<&Column<'a>>) -> SortKey<'a> {
        let status = &*self.status;
        match sort {
            SortBy::Condition => SortKey::of_number(Some((self.condition as u8).into())),
            SortBy::Name => SortKey::Text(&self.device.name),
            SortBy::Rtt => SortKey::of_number(status.round_trip.map(|time| time.seconds())),
            SortBy::Loss => SortKey::of_number(status.counts.loss()),
            SortBy::LastSuccess => SortKey::of_number(status.last_success.map(Timestamp::seconds)),
            SortBy::Value => column.map_or(SortKey::Absent, |column| column.key(status)),
        }
    }
}
