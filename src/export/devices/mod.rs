//! `/api/devices`: the fleet, a page at a time, and one device in full.

mod column;
mod device;
#[cfg(test)]
mod tests;

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde::de::value::{Error, StrDeserializer};

use self::column::{Cell, Column, ColumnChoice, ColumnHeading, Direction, SortBy, SortKey};
use self::device::{Condition, Summary};
pub(super) use self::device::{RUN_ID, details, fingerprint};
use crate::list::{Named, series};
use crate::master::Device;
use crate::master::readings::{FleetState, Identity, Status, Timestamp};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
// These two cap a query's cost: each word and each label is looked for in each device.
const MAX_SEARCH: usize = 255;
const MAX_LABELS: usize = 16;

/// A parsed `/api/devices` query: filter, column, sort order and page.
pub(super) struct Selection<'a> {
    filter: Filter<'a>,
    column: Option<ColumnChoice<'a>>,
    sort: SortBy,
    direction: Direction,
    offset: usize,
    limit: usize,
}

#[derive(Clone, Copy)]
struct Query<'a>(&'a [(String, String)]);

impl<'a> Selection<'a> {
    /// Parses decoded query parameters. The error is a message for the HTTP client.
    pub(super) fn parse(parameters: &'a [(String, String)]) -> Result<Self, String> {
        let query = Query(parameters);
        let (column, sort) = (query.column()?, query.keyword("sort")?.unwrap_or_default());
        if sort == SortBy::Value && column.is_none() {
            return Err("`sort=value` needs a `column`".to_owned());
        }
        Ok(Self {
            filter: query.filter()?,
            column,
            sort,
            direction: query.keyword("order")?.unwrap_or_default(),
            offset: query.number("offset", usize::MAX)?.unwrap_or(0),
            limit: query.number("limit", MAX_LIMIT)?.unwrap_or(DEFAULT_LIMIT),
        })
    }
}

impl<'a> Query<'a> {
    fn filter(self) -> Result<Filter<'a>, String> {
        let search = self.text("search").unwrap_or_default();
        if search.chars().count() > MAX_SEARCH {
            return Err(format!("`search` may have {MAX_SEARCH} characters"));
        }
        if self.all("label").count() > MAX_LABELS {
            return Err(format!("give `label` {MAX_LABELS} times at most"));
        }
        let mut labels = BTreeMap::<_, Vec<_>>::new();
        for label in self.all("label") {
            let (name, value) = label.split_once('=').ok_or("`label` must be NAME=VALUE")?;
            labels.entry(name).or_default().push(value);
        }
        Ok(Filter {
            words: search.to_lowercase().split_whitespace().map(str::to_owned).collect(),
            labels,
            condition: self.keyword("condition")?,
            cause: self.text("cause"),
        })
    }

    fn column(self) -> Result<Option<ColumnChoice<'a>>, String> {
        let Some(text) = self.text("column") else { return Ok(None) };
        let entries = Named::parse(text)
            .ok_or("`column` must be an entry's name, or NAME{LABEL=VALUE} to choose rows")?;
        let per = self.text("per");
        if per.is_some_and(|name| !series::is_identifier(name)) {
            return Err("`per` must be an entry's name".to_owned());
        }
        Ok(Some(ColumnChoice { entries, unit: self.text("unit"), per }))
    }

    fn keyword<T: DeserializeOwned>(self, name: &'static str) -> Result<Option<T>, String> {
        let parse = |text| T::deserialize(StrDeserializer::<Error>::new(text));
        self.text(name).map(parse).transpose().map_err(|error| format!("`{name}`: {error}"))
    }

    fn number(self, name: &'static str, max: usize) -> Result<Option<usize>, String> {
        let refusal = || format!("`{name}` must be a number from 0 to {max}");
        let parse =
            |text: &str| text.parse().ok().filter(|&number| number <= max).ok_or_else(refusal);
        self.text(name).map(parse).transpose()
    }

    fn text(self, name: &'static str) -> Option<&'a str> {
        self.all(name).next()
    }

    fn all(self, wanted: &'static str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }
}

/// Which devices a page is taken from. A device must pass every part that is given.
struct Filter<'a> {
    /// Search words, in lower case. A device must match all of them.
    words: Vec<String>,
    /// A device must have each of these labels, with any of its values.
    labels: BTreeMap<&'a str, Vec<&'a str>>,
    condition: Option<Condition>,
    cause: Option<&'a str>,
}

impl Filter<'_> {
    fn admits(&self, device: &Device, status: &Status) -> bool {
        let has_label = |(wanted, values): (&&str, &Vec<&str>)| {
            device.labels.pairs().any(|(name, value)| name == *wanted && values.contains(&value))
        };
        self.condition.is_none_or(|wanted| wanted == Condition::of(status))
            && self.cause.is_none_or(|wanted| status.health.cause() == Some(wanted))
            && self.labels.iter().all(has_label)
            && (self.words.is_empty() || self.finds_words(device, &status.identity))
    }

    fn finds_words(&self, device: &Device, identity: &Identity) -> bool {
        let fields =
            [&*device.name, &identity.address, &identity.serial, &identity.identifier].into_iter();
        let mut text: String = fields.flat_map(|field| [field, " "]).collect();
        text.extend(device.labels.pairs().flat_map(|(name, value)| [name, "=", value, " "]));
        let text = text.to_lowercase();
        self.words.iter().all(|word| text.contains(word))
    }
}

#[derive(Serialize)]
struct Page<'a> {
    now: f64,
    /// This, `causes` and `total` count the whole fleet, whatever the filter.
    counts: BTreeMap<Condition, usize>,
    causes: BTreeMap<&'static str, usize>,
    total: usize,
    matching: usize,
    offset: usize,
    column: Option<ColumnHeading<'a>>,
    devices: Vec<Line<'a>>,
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    cell: Option<Cell<'a>>,
}

/// A device that passed the filter. Holding its status makes sorting and output use the same poll.
struct Match<'a> {
    device: &'a Device,
    status: Status,
    condition: Condition,
}

/// One page of the filtered and sorted device listing, as JSON.
pub(super) fn page(
    fleet_state: &FleetState,
    selection: &Selection<'_>,
) -> serde_json::Result<Vec<u8>> {
    let &Selection { sort, direction, offset, limit, .. } = selection;
    let (mut counts, mut causes) = ([0; Condition::ALL.len()], BTreeMap::new());
    let mut matches = Vec::new();
    for (index, device) in fleet_state.devices() {
        let status = fleet_state.status(index);
        let condition = Condition::of(&status);
        counts[condition as usize] += 1;
        if let (Condition::Down, Some(cause)) = (condition, status.health.cause()) {
            *causes.entry(cause).or_default() += 1;
        }
        if selection.filter.admits(device, &status) {
            matches.push(Match { device, status, condition });
        }
    }

    let column = selection.column.map(|choice| {
        let direction = if sort == SortBy::Value { direction } else { Direction::Descending };
        Column::new(choice, direction, matches.iter().map(|found| &found.status))
    });
    let mut keys: Vec<_> =
        matches.iter().map(|found| found.key(sort, column.as_ref())).zip(0_usize..).collect();
    // The fleet is sorted by name, so breaking ties by position orders them by name.
    let shown = sorted_range(&mut keys, offset, limit, |left, right| {
        direction.compare(left.0, right.0).then(left.1.cmp(&right.1))
    });
    let lines =
        shown.iter().map(|&(_, at)| &matches[at]).map(|Match { device, status, .. }| Line {
            summary: Summary::new(device, status),
            cell: column.as_ref().and_then(|column| column.cell(status)),
        });
    serde_json::to_vec(&Page {
        now: Timestamp(SystemTime::now()).seconds(),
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
        let status = &self.status;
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

const MAX_COLUMN_FACETS: usize = 1000;
const MAX_LABEL_FACETS: usize = 500;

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

/// The columns and labels that the fleet offers to choose from.
pub(super) fn facets(fleet_state: &FleetState) -> serde_json::Result<Vec<u8>> {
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
        columns: commonest(columns, MAX_COLUMN_FACETS),
        labels: commonest(labels, MAX_LABEL_FACETS),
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

/// The `limit` items from `offset` on, as `compare` orders them. The rest is never sorted.
fn sorted_range<T>(
    items: &mut [T],
    offset: usize,
    limit: usize,
    compare: impl Fn(&T, &T) -> Ordering,
) -> &[T] {
    if offset >= items.len() {
        return &[];
    }
    items.select_nth_unstable_by(offset, &compare);
    let mut range = &mut items[offset..];
    if limit < range.len() {
        range = range.select_nth_unstable_by(limit, &compare).0;
    }
    range.sort_unstable_by(&compare);
    range
}
