//! The columns and labels that a fleet offers to choose from.

use std::cmp::Reverse;
use std::hash::Hash;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::Serialize;

use super::order::sorted_range;
use crate::master::readings::FleetState;

const MAX_COLUMNS: usize = 1000;
const MAX_LABELS: usize = 500;

#[derive(Serialize)]
struct Facets<'a> {
    columns: Vec<Counted<ColumnFacet<'a>>>,
    labels: Vec<Counted<LabelFacet<'a>>>,
}

#[derive(Serialize)]
struct Counted<T> {
    #[serde(flatten)]
    facet: T,
    devices: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
struct ColumnFacet<'a> {
    name: &'a str,
    unit: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
struct LabelFacet<'a> {
    name: &'a str,
    value: &'a str,
}

pub(crate) fn facets(fleet_state: &FleetState) -> serde_json::Result<Vec<u8>> {
    let (mut layouts, mut labels) = (HashMap::default(), HashMap::default());
    for (index, device) in fleet_state.devices() {
        let layout = &fleet_state.status(index).layout;
        layouts.entry(Arc::as_ptr(layout)).or_insert_with(|| (Arc::clone(layout), 0)).1 += 1;
        for (name, value) in device.labels.pairs() {
            *labels.entry(LabelFacet { name, value }).or_default() += 1;
        }
    }
    let mut columns = HashMap::default();
    for (layout, devices) in layouts.values() {
        let entries = layout.list.entries().iter();
        let offered: HashSet<_> =
            entries.map(|entry| ColumnFacet { name: entry.name(), unit: entry.unit() }).collect();
        offered.into_iter().for_each(|column| *columns.entry(column).or_default() += devices);
    }
    serde_json::to_vec(&Facets {
        columns: commonest(columns, MAX_COLUMNS),
        labels: commonest(labels, MAX_LABELS),
    })
}

/// The `limit` facets that most devices have, in alphabetical order.
fn commonest<T: Copy + Ord + Hash>(counts: HashMap<T, usize>, limit: usize) -> Vec<Counted<T>> {
    let mut all: Vec<_> =
        counts.into_iter().map(|(facet, count)| (Reverse(count), facet)).collect();
    let kept = sorted_range(&mut all, 0, limit, Ord::cmp).iter();
    let mut kept: Vec<_> =
        kept.map(|&(Reverse(devices), facet)| Counted { facet, devices }).collect();
    kept.sort_unstable_by_key(|counted| counted.facet);
    kept
}
