//! The requests that poll a layout, made once for all its devices.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use crate::client::{Request, batches, longest_reading};
use crate::list::{Entry, ExchangeList, Position};
use crate::master::catalog::{Basis, Layout, Source};
use crate::master::readings::Statistic;
use crate::wire::extension::{Mark, Query};
use crate::wire::{Direction, Index, Type};

/// The most bytes that these take in an answer. With them, the statistics fit one datagram.
const LONGEST_STATISTIC: usize = "0:In:-2147483648:".len();
const LONGEST_MARK: usize = 64;

pub(super) struct Plan {
    pub(super) layout: Arc<Layout>,
    /// With the identity and the mark.
    pub(super) statistics: Vec<Packet>,
    /// The first is due at every poll. There are none while the device's catalog is lacking.
    pub(super) values: Vec<Packet>,
    pub(super) asks_for_mark: bool,
    packing: Packing,
    narrower: OnceLock<Arc<Self>>,
}

pub(super) struct Packet {
    /// `None` for every poll.
    pub(super) period: Option<Duration>,
    pub(super) request: Request,
    /// For a plain read, what each element stands for.
    pub(super) items: Vec<Item>,
    /// For a long read, the values to take, in the catalog's order.
    pub(super) wanted: Vec<Wanted>,
}

#[derive(Clone, Copy)]
pub(super) enum Item {
    Entry(Position),
    Ping,
    Serial,
    Identifier,
    Statistic(Statistic),
    Mark,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Wanted {
    pub(super) in_catalog: Position,
    pub(super) in_list: Position,
}

/// Which elements share a request. A device with a colon in a string moves down this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Packing {
    Dense,
    StringsAlone,
    /// For a device with colons outside the strings of its list.
    AllAlone,
}

/// The plans in use, by the address of their layout and whether they ask for the mark.
#[derive(Default)]
pub(super) struct Plans(HashMap<(usize, bool), Weak<Plan>>);

impl Plans {
    pub(super) fn get(&mut self, layout: &Arc<Layout>, asks_for_mark: bool) -> Arc<Plan> {
        let known = self.0.entry((Arc::as_ptr(layout).addr(), asks_for_mark)).or_default();
        known.upgrade().unwrap_or_else(|| {
            let plan = Arc::new(Plan::new(layout, asks_for_mark, Packing::Dense));
            *known = Arc::downgrade(&plan);
            plan
        })
    }

    pub(super) fn prune(&mut self) {
        self.0.retain(|_, plan| plan.strong_count() > 0);
    }
}

impl Plan {
    fn new(layout: &Arc<Layout>, asks_for_mark: bool, packing: Packing) -> Self {
        let values = match &layout.basis {
            Basis::List => plain_reads(&layout.list, packing),
            Basis::Catalog(catalog) => long_reads(layout, &catalog.list),
            Basis::NoCatalog(_) => Vec::new(),
        };
        Self {
            layout: Arc::clone(layout),
            statistics: pack(None, statistics(asks_for_mark), packing),
            values,
            asks_for_mark,
            packing,
            narrower: OnceLock::new(),
        }
    }

    /// The plan for a device whose answers to this one are ambiguous.
    pub(super) fn narrower(&self) -> &Arc<Self> {
        let packing =
            if self.packing == Packing::Dense { Packing::StringsAlone } else { Packing::AllAlone };
        self.narrower.get_or_init(|| Arc::new(Self::new(&self.layout, self.asks_for_mark, packing)))
    }

    /// This plan, narrowed as far as `other` is.
    pub(super) fn packed_like(self: &Arc<Self>, other: &Self) -> Arc<Self> {
        if self.packing < other.packing {
            self.narrower().packed_like(other)
        } else {
            Arc::clone(self)
        }
    }
}

/// The long read that spans `wanted`. With none, it still brings the revision.
pub(super) fn long_read(catalog: &ExchangeList, wanted: &[Wanted]) -> Request {
    let [first, last] = [wanted.first(), wanted.last()]
        .map(|end| end.map_or(Index::PING, |end| catalog.at(end.in_catalog).index()));
    Request::extension(Query::LongRead { first, last })
}

struct Element {
    index: Index,
    item: Item,
    is_string: bool,
    longest: usize,
}

impl Element {
    fn new(index: Index, ty: Type, item: Item) -> Self {
        Self { index, item, is_string: ty == Type::String, longest: longest_reading(ty) }
    }
}

fn statistics(with_mark: bool) -> Vec<Element> {
    let mut elements = vec![
        Element::new(Index::SERIAL, Type::String, Item::Serial),
        Element::new(Index::IDENTIFIER, Type::String, Item::Identifier),
    ];
    elements.extend(Statistic::ALL.map(|statistic| Element {
        longest: LONGEST_STATISTIC,
        ..Element::new(statistic.index(), Type::Integer, Item::Statistic(statistic))
    }));
    let mark = Element::new(Mark::INDEX, Type::String, Item::Mark);
    elements.extend(with_mark.then_some(Element { longest: LONGEST_MARK, ..mark }));
    elements
}

/// What `read` makes of each entry, by its `poll-interval`. Every poll has a group, if only an empty one.
fn by_period<T>(
    list: &ExchangeList,
    read: impl Fn(Position, &Entry) -> Option<T>,
) -> BTreeMap<Option<Duration>, Vec<T>> {
    let mut groups = BTreeMap::from([(None, Vec::new())]);
    for (position, entry) in list.positions() {
        if let Some(read) = read(position, entry) {
            groups.entry(entry.poll_interval).or_default().push(read);
        }
    }
    groups
}

fn plain_reads(list: &ExchangeList, packing: Packing) -> Vec<Packet> {
    let element = |position, entry: &Entry| {
        Some(Element::new(entry.index(), entry.ty(), Item::Entry(position)))
    };
    let packets = by_period(list, element).into_iter().flat_map(|(period, mut elements)| {
        if elements.is_empty() {
            elements.push(Element::new(Index::PING, Type::Boolean, Item::Ping));
        }
        pack(period, elements, packing)
    });
    packets.collect()
}

fn long_reads(layout: &Layout, catalog: &ExchangeList) -> Vec<Packet> {
    let wanted = |in_list, _: &Entry| match layout.source(in_list) {
        Source::Catalog(in_catalog) => Some(Wanted { in_catalog, in_list }),
        Source::Index | Source::Withheld(_) => None,
    };
    let packets = by_period(&layout.list, wanted).into_iter().map(|(period, mut wanted)| {
        wanted.sort_unstable();
        Packet { period, request: long_read(catalog, &wanted), items: Vec::new(), wanted }
    });
    packets.collect()
}

fn pack(period: Option<Duration>, elements: Vec<Element>, packing: Packing) -> Vec<Packet> {
    let (alone, together): (Vec<_>, Vec<_>) =
        elements.into_iter().partition(|element| match packing {
            Packing::Dense => false,
            Packing::StringsAlone => element.is_string,
            Packing::AllAlone => true,
        });
    let packet = |elements: &[Element]| {
        let request = Request::read(elements.iter().map(|element| element.index)).ok()?;
        let items = elements.iter().map(|element| element.item).collect();
        Some(Packet { period, request, items, wanted: Vec::new() })
    };
    let batches =
        batches(Direction::Answer, &together, |element| element.longest).chain(alone.chunks(1));
    batches.filter_map(packet).collect()
}
