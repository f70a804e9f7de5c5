//! One poll of one device: which requests it takes, and what they brought.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::plan::{Item, Packet, Plan, Wanted};
use super::schedule::{Phase, Tick};
use crate::client::{LikelyCause, NoAnswer, Session, Target, TrafficClass};
use crate::list::ExchangeList;
use crate::master::catalog::Download;
use crate::master::readings::{
    Counts, DownCause, IdentityPart, PollTiming, RoundTrip, Slot, Update, slot_for,
};
use crate::master::{Device, Profile};
use crate::wire::extension::{LongRead, Mark, Revision};
use crate::wire::{Reading, Value};

/// Tells a poll's requests from those of an earlier poll that failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PollId(pub(super) u64);

pub(super) struct Poll {
    pub(super) id: PollId,
    pub(super) tick: Tick,
    pub(super) address: SocketAddr,
    session: Option<Session>,
    /// Until the device has shown that it lives, it is probed, a request at a time.
    pub(super) class: TrafficClass,
    pub(super) step: Step,
    /// What was read at this tick and is not due again is left out. With `None`, all is read.
    pub(super) since: Option<Tick>,
    /// What the mark said, if the statistics had one.
    pub(super) mark: Option<Revision>,
    /// How often an answer had another revision than expected.
    pub(super) surprises: u8,
    under_way: u16,
    next_packet: usize,
    /// Held back until the poll ends, so that a scrape never mixes two polls.
    staged: Staged,
    counts: Counts,
    round_trip: Option<RoundTrip>,
}

type Staged = Vec<(Item, Slot<'static>)>;

/// In this order. A poll leaves out those that it does not need.
pub(super) enum Step {
    /// They come first, since the mark decides how the values are read.
    Statistics,
    /// For another device to give the catalog.
    Waiting(Revision),
    Fetching(Box<Download>),
    Values,
}

/// Polls that have ended. Using their memory again saves each poll two allocations.
#[derive(Default)]
pub(super) struct PollPool {
    polls: ArrayVec<Box<Poll>, 2048>,
    /// Most polls end with their first answer, so they can pass this on while it is in the cache.
    staged: Staged,
}

impl PollPool {
    pub(super) fn begin(
        &mut self,
        id: PollId,
        tick: Tick,
        address: SocketAddr,
        session: Option<Session>,
        since: Option<Tick>,
    ) -> Box<Poll> {
        let poll = Poll {
            id,
            tick,
            address,
            session,
            class: if since.is_some() { TrafficClass::Live } else { TrafficClass::Probe },
            step: Step::Values,
            since,
            mark: None,
            surprises: 0,
            under_way: 0,
            next_packet: 0,
            staged: Vec::new(),
            counts: Counts::default(),
            round_trip: None,
        };
        let Some(mut spare) = self.polls.pop() else { return Box::new(poll) };
        *spare = poll;
        spare
    }

    pub(super) fn lend_room(&mut self, poll: &mut Poll) {
        if poll.staged.is_empty() {
            std::mem::swap(&mut poll.staged, &mut self.staged);
        }
    }

    pub(super) fn recycle(&mut self, mut poll: Box<Poll>) {
        self.staged = std::mem::take(&mut poll.staged);
        self.staged.clear();
        let _ = self.polls.try_push(poll);
    }
}

impl Poll {
    pub(super) fn is_due(&self, phase: Phase, period: Duration) -> bool {
        self.since.is_none_or(|last| phase.is_due(period, last, self.tick))
    }

    /// Goes on to `step`, with nothing under way. Gives the step that has ended.
    pub(super) fn enter(&mut self, step: Step) -> Step {
        self.next_packet = 0;
        std::mem::replace(&mut self.step, step)
    }

    /// The packets of the present step.
    pub(super) fn packets<'p>(&self, plan: &'p Plan) -> &'p [Packet] {
        match self.step {
            Step::Statistics => &plan.statistics,
            Step::Waiting(_) | Step::Fetching(_) => &[],
            Step::Values => &plan.values,
        }
    }

    /// The next packet to request, with its place among the step's.
    pub(super) fn next_packet<'p>(
        &mut self,
        profile: &Profile,
        plan: &'p Plan,
        phase: Phase,
    ) -> Option<(usize, &'p Packet)> {
        let window = match self.class {
            TrafficClass::Live => profile.settings.in_flight.get(),
            TrafficClass::Probe => 1,
        };
        if self.under_way >= window {
            return None;
        }
        let mut rest = self.packets(plan).iter().enumerate().skip(self.next_packet);
        let next =
            rest.find(|(_, next)| next.period.is_none_or(|each| self.is_due(phase, each)))?;
        self.next_packet = next.0 + 1;
        Some(next)
    }

    /// Counts one more request as under way, and says where it goes.
    pub(super) fn begin_request(&mut self, device: &Device) -> Target {
        self.under_way += 1;
        let (settings, session) = (Arc::clone(&device.profile.settings), self.session.clone());
        Target { address: self.address, settings, class: self.class, session }
    }

    /// Begins again as `id`, so that answers to what is under way are ignored.
    pub(super) fn restart(&mut self, id: PollId) {
        (self.id, self.under_way, self.mark) = (id, 0, None);
        self.staged.clear();
        self.enter(Step::Statistics);
    }

    pub(super) fn is_step_complete(&self) -> bool {
        self.under_way == 0
    }

    pub(super) fn count_answer(&mut self, attempts: u16, round_trip: Option<Duration>) {
        self.count(attempts);
        self.class = TrafficClass::Live;
        self.round_trip = self.round_trip.or(round_trip.map(RoundTrip::from));
    }

    pub(super) fn stage(&mut self, list: &ExchangeList, items: &[Item], readings: &[Reading<'_>]) {
        for (&item, reading) in items.iter().zip(readings) {
            let slot = match (item, reading) {
                (Item::Entry(position), _) => slot_for(list.at(position), reading),
                (Item::Mark, Ok(Value::String(text))) => {
                    self.mark = Mark::parse(text).map(|Mark(revision)| revision);
                    continue;
                }
                _ => reading.clone().map(Value::into_owned).map_err(Into::into),
            };
            self.staged.push((item, slot));
        }
    }

    /// Takes what `read`, which has the revision of `catalog`, holds of `wanted`. Gives the rest.
    pub(super) fn stage_long<'w>(
        &mut self,
        list: &ExchangeList,
        catalog: &ExchangeList,
        wanted: &'w [Wanted],
        read: LongRead<'_>,
    ) -> &'w [Wanted] {
        let first = catalog.entries().partition_point(|entry| entry.index() < read.first);
        let mut rest = &wanted[wanted.partition_point(|next| next.in_catalog.0 < first)..];
        // A device that gives nothing has no value for the first, or it would be asked for ever.
        let nothing = read.fields().next().is_none().then_some(&b""[..]);
        for (at, field) in (first..).zip(read.fields().chain(nothing)) {
            while let [Wanted { in_catalog, in_list }, later @ ..] = rest
                && in_catalog.0 == at
            {
                let reading = LongRead::reading(field, catalog.at(*in_catalog).ty());
                self.staged.push((Item::Entry(*in_list), slot_for(list.at(*in_list), &reading)));
                rest = later;
            }
        }
        rest
    }

    /// As the statistics gave it.
    pub(super) fn serial(&self) -> String {
        let staged = self.staged.iter().find(|(item, _)| matches!(item, Item::Serial));
        staged.map(|(_, slot)| text_of(slot)).unwrap_or_default()
    }

    /// Records what is staged, under the layout that the status has.
    pub(super) fn succeed(&mut self, update: &mut Update<'_>) {
        self.add_counts(update);
        update.up();
        update.status.round_trip = self.round_trip.or(update.status.round_trip);
        update.rtt_history.push(self.round_trip.map_or(PollTiming::Repeated, PollTiming::Timed));
        if self.since.is_none() {
            update.set_withheld();
        }
        for (item, slot) in self.staged.drain(..) {
            match item {
                Item::Entry(position) => update.set(position, slot),
                Item::Ping | Item::Mark => {}
                Item::Serial => update.status.identity.set(IdentityPart::Serial, &text_of(&slot)),
                Item::Identifier => {
                    update.status.identity.set(IdentityPart::Identifier, &text_of(&slot))
                }
                Item::Statistic(statistic) => {
                    update.status.statistics.set(statistic, slot.ok().as_ref().and_then(count_of));
                }
            }
        }
    }

    pub(super) fn fail(mut self, update: &mut Update<'_>, failure: &NoAnswer) {
        self.count(failure.attempts);
        self.add_counts(update);
        let cause = match failure.likely_cause {
            Some(LikelyCause::KeyNeeded(_)) => DownCause::KeyNeeded,
            Some(LikelyCause::WrongKey { .. }) => DownCause::WrongKey,
            _ => DownCause::NoAnswer,
        };
        fail(update, cause, &failure.to_string());
    }

    fn count(&mut self, attempts: u16) {
        self.under_way -= 1;
        self.counts.requests += 1;
        self.counts.retransmits += u64::from(attempts - 1);
    }

    fn add_counts(&self, update: &mut Update<'_>) {
        update.status.counts.polls += 1;
        update.status.counts.requests += self.counts.requests;
        update.status.counts.retransmits += self.counts.retransmits;
    }
}

pub(super) fn fail(update: &mut Update<'_>, cause: DownCause, reason: &str) {
    update.status.counts.failures += 1;
    update.rtt_history.push(PollTiming::Failed);
    update.down(cause, reason);
}

fn text_of(slot: &Slot<'_>) -> String {
    slot.as_ref().map(Value::to_string).unwrap_or_default()
}

/// The vendor's counters wrap to negative numbers, and go on counting there.
fn count_of(value: &Value<'_>) -> Option<u32> {
    match *value {
        Value::Integer(count) => Some(count.cast_unsigned()),
        _ => value.as_i64()?.try_into().ok(),
    }
}
