//! One poll of one device: which requests it takes, and what they brought.

use std::net::SocketAddr;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::plan::{Cadence, Item, Packet, Plan};
use super::schedule::{Phase, Tick};
use crate::client::{NoAnswer, TrafficClass};
use crate::list::ExchangeList;
use crate::master::Profile;
use crate::master::readings::{Counts, PollTiming, Slot, Update, slot_for};
use crate::wire::{MAX_ELEMENTS, Reading, Value};

/// Tells a poll's requests from those of an earlier poll that failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PollId(pub(super) u64);

pub(super) struct Poll {
    pub(super) id: PollId,
    pub(super) tick: Tick,
    pub(super) address: SocketAddr,
    /// Until the device has shown that it lives, it is probed, a request at a time.
    pub(super) class: TrafficClass,
    under_way: u16,
    next_packet: usize,
    /// Held back until the poll ends, so that a scrape never mixes two polls.
    staged: Vec<(Item, Slot)>,
    counts: Counts,
    round_trip: Option<Duration>,
}

/// Polls that have ended. Using their memory again pool each poll two allocations.
#[derive(Default)]
pub(super) struct PollPool(ArrayVec<Box<Poll>, 1024>);

impl PollPool {
    pub(super) fn begin(
        &mut self,
        id: PollId,
        tick: Tick,
        address: SocketAddr,
        class: TrafficClass,
    ) -> Box<Poll> {
        let with = |staged| Poll {
            id,
            tick,
            address,
            class,
            under_way: 0,
            next_packet: 0,
            staged,
            counts: Counts::default(),
            round_trip: None,
        };
        let Some(mut spare) = self.0.pop() else { return Box::new(with(Vec::new())) };
        *spare = with(std::mem::take(&mut spare.staged));
        spare
    }

    pub(super) fn recycle(&mut self, mut poll: Box<Poll>) {
        poll.staged.clear();
        poll.staged.shrink_to(MAX_ELEMENTS * 2);
        let _ = self.0.try_push(poll);
    }
}

impl Poll {
    /// The next packet to request, with its place in the plan. With no `last_good` poll, all are due.
    pub(super) fn next_request<'p>(
        &mut self,
        profile: &Profile,
        plan: &'p Plan,
        phase: Phase,
        last_good: Option<Tick>,
    ) -> Option<(usize, &'p Packet)> {
        let window = match self.class {
            TrafficClass::Live => profile.settings.in_flight.get(),
            TrafficClass::Probe => 1,
        };
        if self.under_way >= window {
            return None;
        }
        let is_due = |packet: &Packet| match (packet.cadence, last_good) {
            (Cadence::EveryPoll, _) | (_, None) => true,
            (Cadence::Every(period), Some(last)) => phase.is_due(period, last, self.tick),
            (Cadence::Statistics, Some(last)) => {
                phase.is_due(profile.statistics_interval, last, self.tick)
            }
        };
        let next = plan
            .packets
            .iter()
            .enumerate()
            .skip(self.next_packet)
            .find(|(_, packet)| is_due(packet))?;
        (self.next_packet, self.under_way) = (next.0 + 1, self.under_way + 1);
        Some(next)
    }

    /// Begins again as `id`, so that answers to what is under way are ignored.
    pub(super) fn restart(&mut self, id: PollId) {
        (self.id, self.under_way, self.next_packet) = (id, 0, 0);
        self.staged.clear();
    }

    pub(super) fn is_complete(&self) -> bool {
        self.under_way == 0
    }

    pub(super) fn count(&mut self, attempts: u16) {
        self.under_way -= 1;
        self.counts.requests += 1;
        self.counts.retransmits += u64::from(attempts - 1);
    }

    pub(super) fn stage(
        &mut self,
        list: &ExchangeList,
        packet: &Packet,
        readings: &[Reading<'_>],
        round_trip: Option<Duration>,
    ) {
        self.round_trip = self.round_trip.or(round_trip);
        self.staged.extend(packet.items.iter().zip(readings).map(|(&item, reading)| match item {
            Item::Entry(position) => (item, slot_for(list.at(position), reading)),
            _ => (item, reading.clone().map(Value::into_owned).map_err(Into::into)),
        }));
    }

    pub(super) fn succeed(&mut self, update: &mut Update<'_>) {
        self.add_counts(update);
        update.up();
        update.status.round_trip = self.round_trip.or(update.status.round_trip);
        update.rtt_history.push(self.round_trip.map_or(PollTiming::Repeated, PollTiming::Timed));
        for (item, slot) in self.staged.drain(..) {
            let text = || slot.as_ref().map(Value::to_string).unwrap_or_default();
            match item {
                Item::Entry(position) => update.set(position, slot),
                Item::Ping => {}
                Item::Serial => update.identify(|identity| &mut identity.serial, &text()),
                Item::Identifier => update.identify(|identity| &mut identity.identifier, &text()),
                Item::Statistic(statistic) => {
                    update.status.statistics[statistic as usize] =
                        slot.ok().as_ref().and_then(count_of);
                }
            }
        }
    }

    pub(super) fn fail(mut self, update: &mut Update<'_>, failure: &NoAnswer) {
        self.count(failure.attempts);
        self.add_counts(update);
        fail(update, &failure.to_string());
    }

    fn add_counts(&self, update: &mut Update<'_>) {
        update.status.counts.polls += 1;
        update.status.counts.requests += self.counts.requests;
        update.status.counts.retransmits += self.counts.retransmits;
    }
}

pub(super) fn fail(update: &mut Update<'_>, reason: &str) {
    update.status.counts.failures += 1;
    update.rtt_history.push(PollTiming::Failed);
    update.down(reason);
}

/// The vendor's counters wrap to negative numbers, and go on counting there.
fn count_of(value: &Value<'_>) -> Option<u32> {
    match *value {
        Value::Integer(count) => Some(count.cast_unsigned()),
        _ => value.as_i64()?.try_into().ok(),
    }
}
