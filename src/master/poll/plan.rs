//! The requests that poll a list, made once for all its devices.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::client::{Request, batches, longest_reading};
use crate::list::{ExchangeList, Position};
use crate::master::readings::Statistic;
use crate::wire::{Index, Type};

pub(super) struct Plan {
    pub(super) list: Arc<ExchangeList>,
    /// The first is due at every poll.
    pub(super) packets: Vec<Packet>,
    packing: Packing,
    narrower: OnceLock<Arc<Self>>,
}

pub(super) struct Packet {
    pub(super) cadence: Cadence,
    pub(super) request: Request,
    pub(super) items: Vec<Item>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cadence {
    EveryPoll,
    Every(Duration),
    Statistics,
}

/// What an element of a request stands for.
#[derive(Clone, Copy)]
pub(super) enum Item {
    Entry(Position),
    Ping,
    Serial,
    Identifier,
    Statistic(Statistic),
}

/// Which elements share a request. A device with a colon in a string moves down this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Packing {
    Dense,
    StringsAlone,
    /// For a device with a string where its list has none.
    AllAlone,
}

impl Plan {
    pub(super) fn new(list: &Arc<ExchangeList>) -> Self {
        Self::packed(list, Packing::Dense)
    }

    /// The plan for a device whose answers to this one are ambiguous.
    pub(super) fn narrower(&self) -> &Arc<Self> {
        let packing =
            if self.packing == Packing::Dense { Packing::StringsAlone } else { Packing::AllAlone };
        self.narrower.get_or_init(|| Arc::new(Self::packed(&self.list, packing)))
    }

    /// This plan, narrowed as far as `other` is.
    pub(super) fn packed_like(self: &Arc<Self>, other: &Self) -> Arc<Self> {
        if self.packing < other.packing {
            self.narrower().packed_like(other)
        } else {
            Arc::clone(self)
        }
    }

    fn packed(list: &Arc<ExchangeList>, packing: Packing) -> Self {
        let mut packets = Vec::new();
        for (cadence, elements) in by_cadence(list) {
            let (alone, together): (Vec<_>, Vec<_>) =
                elements.into_iter().partition(|element| match packing {
                    Packing::Dense => false,
                    Packing::StringsAlone => element.ty == Type::String,
                    Packing::AllAlone => true,
                });
            let batches =
                batches(&together, |element| longest_reading(element.ty)).chain(alone.chunks(1));
            packets.extend(batches.filter_map(|batch| Packet::new(cadence, batch)));
        }
        Self { list: Arc::clone(list), packets, packing, narrower: OnceLock::new() }
    }
}

struct Element {
    index: Index,
    ty: Type,
    item: Item,
}

fn by_cadence(list: &ExchangeList) -> BTreeMap<Cadence, Vec<Element>> {
    let element = |index, ty, item| Element { index, ty, item };
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (position, entry) in list.positions() {
        let cadence = entry.poll_interval.map_or(Cadence::EveryPoll, Cadence::Every);
        groups.entry(cadence).or_default().push(element(
            entry.index(),
            entry.ty(),
            Item::Entry(position),
        ));
    }
    groups
        .entry(Cadence::EveryPoll)
        .or_insert_with(|| vec![element(Index::PING, Type::Boolean, Item::Ping)]);
    let identity = [
        element(Index::SERIAL, Type::String, Item::Serial),
        element(Index::IDENTIFIER, Type::String, Item::Identifier),
    ];
    let statistics = Statistic::ALL
        .map(|statistic| element(statistic.index(), Type::Integer, Item::Statistic(statistic)));
    groups.insert(Cadence::Statistics, identity.into_iter().chain(statistics).collect());
    groups
}

impl Packet {
    fn new(cadence: Cadence, elements: &[Element]) -> Option<Self> {
        let request = Request::read(elements.iter().map(|element| element.index)).ok()?;
        Some(Self {
            cadence,
            request,
            items: elements.iter().map(|element| element.item).collect(),
        })
    }
}
