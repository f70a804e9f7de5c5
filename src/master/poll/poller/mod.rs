//! Decides whom to ask when, and records the answers. It is handed bytes and the time, and does
//! no I/O.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::in_progress::{self, Poll, PollId, PollPool};
use super::plan::Plan;
use super::resolver::{DnsCache, Resolution};
use super::schedule::{Phase, Schedule, Tick};
use super::tag::Tag;
use super::telemetry::Telemetry;
use super::writes::{Recipient, Writes};
use crate::client::{Answer, NoAnswer, Payload, Target, TrafficClass, Transactions};
use crate::list::Entry;
use crate::master::readings::{DeviceIndex, FleetState, Now, Readings};
use crate::master::write_check::{OUTDATED, find_unchanged};
use crate::master::{Fleet, WriteOrder, WriteOutcome};
use crate::net::Address;
use crate::wire::Body;

const PRUNE_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Poller {
    readings: Arc<Readings>,
    fleet_state: Arc<FleetState>,
    /// By index.
    devices: Vec<Polled>,
    schedule: Schedule,
    pub(super) names: DnsCache,
    pub(super) transactions: Transactions<Tag>,
    pub(super) telemetry: Telemetry,
    writes: Writes,
    last_poll: PollId,
    pool: PollPool,
    pruned: Instant,
    scratch: Vec<u8>,
}

struct Polled {
    phase: Phase,
    plan: Arc<Plan>,
    /// The tick of its last poll, if that succeeded.
    last_good: Option<Tick>,
    state: State,
}

impl Polled {
    fn class(&self) -> TrafficClass {
        if self.last_good.is_some() { TrafficClass::Live } else { TrafficClass::Probe }
    }
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Resolving(Tick),
    Polling(Box<Poll>),
}

impl Poller {
    pub(super) fn new(
        now: Instant,
        readings: Arc<Readings>,
        transactions: Transactions<Tag>,
    ) -> Self {
        let mut poller = Self {
            fleet_state: readings.fleet_state(),
            readings,
            devices: Vec::new(),
            schedule: Schedule::new(now),
            names: DnsCache::default(),
            transactions,
            telemetry: Telemetry::new(),
            writes: Writes::default(),
            last_poll: PollId(0),
            pool: PollPool::default(),
            pruned: now,
            scratch: Vec::new(),
        };
        poller.follow_fleet_state(now, &[]);
        poller
    }

    pub(super) fn reload(&mut self, now: Now, fleet: Fleet) {
        let new_indices = self.readings.reload(now, fleet);
        self.fleet_state = self.readings.fleet_state();
        let new_index = |old: DeviceIndex| new_indices[old.0];
        self.schedule.reindex(new_index);
        self.names.reload(
            self.fleet_state.devices().filter_map(|(_, device)| device.address()),
            new_index,
        );
        self.transactions.retain(now.instant, |tag| match tag {
            Tag::Poll { index, .. } => new_index(*index).map(|new| *index = new).is_some(),
            Tag::Write(_) => true,
        });
        self.writes.reload(&self.fleet_state);
        self.writes.cancel_stale(now.instant, &mut self.transactions);
        self.transactions.reset_limits();
        self.follow_fleet_state(now.instant, &new_indices);
    }

    /// Ends what has run out of retries or time, and starts the polls that are due. It must come
    /// before each transmission, or a write might leave that nobody wants any more.
    pub(super) fn advance(&mut self, now: Now) {
        while let Some((tag, failure)) = self.transactions.poll_failure(now.instant) {
            self.handle_failure(now, tag, &failure);
        }
        self.writes.cancel_stale(now.instant, &mut self.transactions);
        if let Some(due) = self.schedule.next_wake().filter(|&due| due <= now.instant) {
            self.telemetry.schedule_lag.record(now.instant - due);
        }
        while let Some((tick, index)) = self.schedule.pop_due(now.instant) {
            let (device, interval) =
                (&self.devices[index.0], self.fleet_state.device(index).profile.interval);
            let mut skipped =
                self.schedule.repeat(now.instant, (tick, index), device.phase, interval);
            match device.state {
                State::Idle => self.start(now, index, tick),
                State::Resolving(_) if self.is_lookup_overdue(now.instant, index) => {
                    self.fail_unresolved(now, index, "the resolver has not answered yet")
                }
                State::Resolving(_) | State::Polling(_) => skipped += 1,
            }
            if skipped > 0 {
                self.telemetry.skipped_ticks.increment(skipped);
            }
        }
        if now.instant >= self.pruned + PRUNE_EVERY {
            self.pruned = now.instant;
            self.transactions.prune(now.instant);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let Self { schedule, transactions, writes, names, .. } = self;
        let wakes =
            [schedule.next_wake(), transactions.next_wake(), writes.next_wake(), names.next_wake()];
        wakes.into_iter().flatten().min()
    }

    pub(super) fn handle_datagram(&mut self, now: Now, sender: SocketAddr, datagram: &[u8]) {
        let mut scratch = std::mem::take(&mut self.scratch);
        match self.transactions.handle_datagram(now.instant, sender, datagram, &mut scratch) {
            Ok(answer) => self.handle_answer(now, answer),
            Err(reason) => self.telemetry.dropped(now.instant, sender, reason),
        }
        self.scratch = scratch;
    }

    pub(super) fn handle_lookup(
        &mut self,
        now: Now,
        address: &Address,
        found: Result<Vec<SocketAddr>, String>,
    ) {
        for index in self.names.handle_lookup(now.instant, address, found) {
            if let State::Resolving(tick) = self.devices[index.0].state {
                self.devices[index.0].state = State::Idle;
                self.start(now, index, tick);
            }
        }
    }

    pub(super) fn write(&mut self, now: Instant, name: &str, order: WriteOrder) {
        match self.recipient(now, name, &order.entry) {
            Ok(recipient) => self.writes.admit(now, recipient, order, &mut self.transactions),
            Err(reason) => drop(order.done.send(WriteOutcome::NotSent(reason))),
        }
    }

    fn recipient(&mut self, now: Instant, name: &str, entry: &Entry) -> Result<Recipient, String> {
        let index = self.fleet_state.find(name).ok_or(OUTDATED)?;
        let device = self.fleet_state.device(index);
        find_unchanged(&self.fleet_state, name, &device.endpoint, entry).ok_or(OUTDATED)?;
        let address = device.address().ok_or(OUTDATED)?;
        let address = match self.names.resolve(now, address) {
            Resolution::Known(address) => address,
            Resolution::Pending => return Err(format!("{address} is not resolved yet")),
            Resolution::Failed(reason) => return Err(reason),
        };
        let (settings, class) =
            (Arc::clone(&device.profile.settings), self.devices[index.0].class());
        Ok(Recipient {
            name: Arc::clone(&device.name),
            endpoint: device.endpoint.clone(),
            target: Target { address, settings, class },
        })
    }

    /// Keeps the state of the devices that have `new_indices`, and schedules the others.
    fn follow_fleet_state(&mut self, now: Instant, new_indices: &[Option<DeviceIndex>]) {
        let mut kept: Vec<_> = self.fleet_state.devices().map(|_| None).collect();
        for (polled, index) in std::mem::take(&mut self.devices).into_iter().zip(new_indices) {
            if let Some(index) = index {
                kept[index.0] = Some(polled);
            }
        }
        let new_devices = kept.iter().filter(|polled| polled.is_none()).count();
        let mut plans = HashMap::new();
        let devices = self.fleet_state.devices().zip(kept).map(|((index, device), kept)| {
            let plan = plans.entry(Arc::as_ptr(&device.list));
            let plan = Arc::clone(plan.or_insert_with(|| Arc::new(Plan::new(&device.list))));
            if let Some(kept) = kept {
                return Polled { plan: plan.packed_like(&kept.plan), ..kept };
            }
            let phase = Phase::of(&device.name);
            if device.address().is_some() {
                self.schedule.add(now, index, phase, device.profile.interval, new_devices);
            }
            Polled { phase, plan, last_good: None, state: State::Idle }
        });
        self.devices = devices.collect();
        self.telemetry.devices.set(self.devices.len() as f64);
    }

    fn start(&mut self, now: Now, index: DeviceIndex, tick: Tick) {
        let (device, polled) = (self.fleet_state.device(index), &mut self.devices[index.0]);
        let Some(address) = device.address() else { return };
        match self.names.resolve(now.instant, address) {
            Resolution::Known(address) => {
                self.last_poll.0 += 1;
                let poll = self.pool.begin(self.last_poll, tick, address, polled.class());
                self.proceed(now, index, poll);
            }
            Resolution::Pending => {
                self.names.wait(address, index);
                polled.state = State::Resolving(tick);
            }
            Resolution::Failed(reason) => self.fail_unresolved(now, index, &reason),
        }
    }

    /// Submits the poll's next requests, or ends it if there are none left.
    fn proceed(&mut self, now: Now, index: DeviceIndex, mut poll: Box<Poll>) {
        let (profile, polled) =
            (&self.fleet_state.device(index).profile, &mut self.devices[index.0]);
        while let Some((packet, planned)) =
            poll.next_request(profile, &polled.plan, polled.phase, polled.last_good)
        {
            let target = Target {
                address: poll.address,
                settings: Arc::clone(&profile.settings),
                class: poll.class,
            };
            self.transactions.submit(
                now.instant,
                target,
                planned.request.clone(),
                Tag::Poll { index, id: poll.id, packet },
            );
        }
        if poll.is_complete() {
            polled.last_good = Some(poll.tick);
            self.fleet_state.update(index, now, |update| poll.succeed(update));
            self.pool.recycle(poll);
        } else {
            polled.state = State::Polling(poll);
        }
    }

    fn handle_answer(&mut self, now: Now, answer: Answer<'_, Tag>) {
        let round_trip = (answer.attempts == 1).then_some(answer.elapsed);
        match (answer.tag, &answer.body) {
            (Tag::Poll { index, id, packet }, body) => {
                let Some(mut poll) = self.take_poll(index, id) else { return };
                round_trip.inspect(|&time| self.telemetry.round_trip.record(time));
                poll.count(answer.attempts);
                poll.class = TrafficClass::Live;
                let plan = &mut self.devices[index.0].plan;
                if let Payload::Body(Body::ReadAnswer(readings)) = body {
                    poll.stage(&plan.list, &plan.packets[packet], readings, round_trip);
                } else {
                    *plan = Arc::clone(plan.narrower());
                    self.last_poll.0 += 1;
                    poll.restart(self.last_poll);
                }
                self.proceed(now, index, poll);
            }
            (Tag::Write(id), Payload::Body(Body::WriteAnswer(codes))) => {
                let outcome = WriteOutcome::Answered(codes[0]);
                self.writes.finish(now.instant, id, outcome, &mut self.transactions);
            }
            // The transactions match an answer's command to its request's.
            (Tag::Write(_), _) => {}
        }
    }

    fn handle_failure(&mut self, now: Now, tag: Tag, failure: &NoAnswer) {
        match tag {
            Tag::Poll { index, id, .. } => {
                let Some(poll) = self.take_poll(index, id) else { return };
                self.mark_failed(now.instant, index, Some(poll.address));
                self.fleet_state.update(index, now, |update| poll.fail(update, failure));
            }
            Tag::Write(id) => {
                let outcome = if failure.has_left {
                    WriteOutcome::Unconfirmed
                } else {
                    WriteOutcome::NotSent
                };
                self.writes.finish(
                    now.instant,
                    id,
                    outcome(failure.to_string()),
                    &mut self.transactions,
                );
            }
        }
    }

    fn is_lookup_overdue(&self, now: Instant, index: DeviceIndex) -> bool {
        self.fleet_state
            .device(index)
            .address()
            .is_some_and(|address| self.names.is_overdue(now, address))
    }

    fn fail_unresolved(&mut self, now: Now, index: DeviceIndex, reason: &str) {
        self.mark_failed(now.instant, index, None);
        self.fleet_state.update(index, now, |update| {
            update.status.counts.polls += 1;
            in_progress::fail(update, reason);
        });
    }

    fn mark_failed(&mut self, now: Instant, index: DeviceIndex, tried: Option<SocketAddr>) {
        self.devices[index.0].last_good = None;
        if let Some(address) = self.fleet_state.device(index).address() {
            self.names.mark_failed(now, address, tried);
        }
    }

    fn take_poll(&mut self, index: DeviceIndex, id: PollId) -> Option<Box<Poll>> {
        let state = &mut self.devices[index.0].state;
        match std::mem::take(state) {
            State::Polling(poll) if poll.id == id => Some(poll),
            other => {
                *state = other;
                None
            }
        }
    }
}
