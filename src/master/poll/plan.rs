//! The requests that poll a list, made once for all its devices.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::client::Request;
use crate::list::{ExchangeList, Position};
use crate::master::readings::Statistic;
use crate::wire::{Index, MAX_ELEMENTS};

pub(super) struct Plan {
    pub(super) list: Arc<ExchangeList>,
    /// The first is due at every poll.
    pub(super) packets: Vec<Packet>,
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

impl Plan {
    pub(super) fn new(list: &Arc<ExchangeList>) -> Self {
        let mut groups: BTreeMap<Cadence, Vec<(Index, Item)>> = BTreeMap::new();
        for (position, entry) in list.positions() {
            let cadence = entry.poll_interval.map_or(Cadence::EveryPoll, Cadence::Every);
            groups.entry(cadence).or_default().push((entry.index(), Item::Entry(position)));
        }
        groups.entry(Cadence::EveryPoll).or_insert_with(|| vec![(Index::PING, Item::Ping)]);
        let identity = [(Index::SERIAL, Item::Serial), (Index::IDENTIFIER, Item::Identifier)];
        let statistics =
            Statistic::ALL.map(|statistic| (statistic.index(), Item::Statistic(statistic)));
        groups.insert(Cadence::Statistics, [&identity[..], &statistics].concat());

        let packets = groups.iter().flat_map(|(&cadence, group)| {
            group.chunks(MAX_ELEMENTS).filter_map(move |chunk| {
                let request = Request::read(chunk.iter().map(|&(index, _)| index)).ok()?;
                Some(Packet {
                    cadence,
                    request,
                    items: chunk.iter().map(|&(_, item)| item).collect(),
                })
            })
        });
        Self { list: Arc::clone(list), packets: packets.collect() }
    }
}
