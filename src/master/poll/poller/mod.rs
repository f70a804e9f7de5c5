//! Decides whom to ask when, and records the answers. It is handed bytes and the time, and does
//! no I/O.

mod reloading;
mod revisions;
#[cfg(test)]
mod tests;
mod writing;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::in_progress::{self, Poll, PollId, PollPool, Step};
use super::plan::{Plans, long_read};
use super::polled::{Polled, Standing, State};
use super::resolver::{DnsCache, Resolution};
use super::schedule::{Schedule, Tick};
use super::tag::Tag;
use super::telemetry::Telemetry;
use super::writes::Writes;
use crate::client::{Answer, NoAnswer, Payload, Transactions};
use crate::master::WriteOutcome;
use crate::master::catalog::{Store, Turns};
use crate::master::readings::{DeviceIndex, DownCause, FleetState, Now, Readings};
use crate::net::{Address, BATCH};
use crate::wire::Body;

const PRUNE_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Poller {
    readings: Arc<Readings>,
    fleet_state: Arc<FleetState>,
    /// By index.
    devices: Vec<Polled>,
    schedule: Schedule,
    plans: Plans,
    catalogs: Store,
    turns: Turns<(DeviceIndex, PollId)>,
    pub(super) names: DnsCache,
    pub(super) transactions: Transactions<Tag>,
    pub(super) telemetry: Telemetry,
    writes: Writes,
    last_poll: PollId,
    pool: PollPool,
    pruned: Instant,
    scratch: Vec<u8>,
}

impl Poller {
    pub(super) fn new(
        now: Instant,
        readings: Arc<Readings>,
        transactions: Transactions<Tag>,
    ) -> Self {
        let fleet_state = readings.fleet_state();
        let mut poller = Self {
            plans: Plans::default(),
            catalogs: Store::new(fleet_state.fleet.catalog_limits),
            turns: Turns::new(),
            fleet_state,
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
        poller.follow_fleet_state(now, std::iter::empty());
        poller
    }

    /// Ends what has run out of retries or time, and starts a batch of the polls that are due. With
    /// answers taken in between, few polls are open at once, and those stay in the cache.
    ///
    /// It must come before each transmission, or a write might leave that nobody wants any more.
    pub(super) fn advance(&mut self, now: Now) {
        while let Some((tag, failure)) = self.transactions.poll_failure(now.instant) {
            self.handle_failure(now, tag, &failure);
        }
        self.resume_waiting(now);
        self.writes.cancel_stale(now.instant, &mut self.transactions);
        if let Some((tick, indices)) = self.schedule.pop_due::<BATCH>(now.instant) {
            self.telemetry.schedule_lag.record(now.instant - self.schedule.instant_of(tick));
            indices.into_iter().for_each(|index| self.handle_tick(now, tick, index));
        }
        if now.instant >= self.pruned + PRUNE_EVERY {
            self.pruned = now.instant;
            self.transactions.prune(now.instant);
            self.catalogs.prune(now.instant, |name| self.fleet_state.find(name).is_some());
            self.fleet_state.layouts.prune();
            self.plans.prune();
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let Self { schedule, transactions, writes, names, turns, .. } = self;
        let wakes = [
            schedule.next_wake(),
            transactions.next_wake(),
            writes.next_wake(),
            names.next_wake(),
            turns.next_wake(),
        ];
        wakes.into_iter().flatten().min()
    }

    pub(super) fn handle_datagram(&mut self, now: Now, sender: SocketAddr, datagram: &[u8]) {
        let mut scratch = std::mem::take(&mut self.scratch);
        match self.transactions.handle_datagram(now.instant, sender, datagram, &mut scratch) {
            Ok(Some(answer)) => self.handle_answer(now, answer),
            Ok(None) => {}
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

    fn handle_tick(&mut self, now: Now, tick: Tick, index: DeviceIndex) {
        self.expire_carried_values(now, index);
        let (device, interval) =
            (&self.devices[index.0], self.fleet_state.device(index).profile.interval);
        let mut skipped = self.schedule.repeat(now.instant, (tick, index), device.phase, interval);
        match device.state {
            State::Idle if self.must_wait_for_handshake(now.instant, index) => skipped += 1,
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

    fn start(&mut self, now: Now, index: DeviceIndex, tick: Tick) {
        let (device, polled) = (self.fleet_state.device(index), &mut self.devices[index.0]);
        let Some(address) = device.address() else { return };
        match self.names.resolve(now.instant, address) {
            Resolution::Known(address) => {
                self.last_poll.0 += 1;
                let mut poll = self.pool.begin(
                    self.last_poll,
                    tick,
                    address,
                    polled.session.clone(),
                    polled.last_good(),
                );
                if polled.plan.values.is_empty()
                    || poll.is_due(polled.phase, device.profile.statistics_interval)
                {
                    poll.enter(Step::Statistics);
                }
                self.proceed(now, index, poll);
            }
            Resolution::Pending => {
                self.names.wait(address, index);
                polled.state = State::Resolving(tick);
            }
            Resolution::Failed(reason) => self.fail_unresolved(now, index, &reason),
        }
    }

    /// Submits the next requests of the poll's step, or goes on from it if there are none left.
    fn proceed(&mut self, now: Now, index: DeviceIndex, mut poll: Box<Poll>) {
        let (device, polled) = (self.fleet_state.device(index), &mut self.devices[index.0]);
        while let Some((packet, planned)) =
            poll.next_packet(&device.profile, &polled.plan, polled.phase)
        {
            let (target, tag) =
                (poll.begin_request(device), Tag::Poll { index, id: poll.id, packet });
            self.transactions.submit(now.instant, target, planned.request.clone(), tag);
        }
        if !poll.is_step_complete() {
            polled.state = State::Polling(poll);
        } else if let Step::Statistics = poll.step {
            self.follow_mark(now, index, poll);
        } else {
            polled.standing = Standing::Answered(poll.tick);
            self.fleet_state.update(index, now, |update| {
                update.adopt(&polled.plan.layout);
                poll.succeed(update);
            });
            self.pool.recycle(poll);
        }
    }

    fn restart(&mut self, now: Now, index: DeviceIndex, mut poll: Box<Poll>) {
        self.last_poll.0 += 1;
        poll.restart(self.last_poll);
        self.proceed(now, index, poll);
    }

    fn handle_answer(&mut self, now: Now, answer: Answer<'_, Tag>) {
        match (answer.tag, &answer.body) {
            (Tag::Poll { index, id, packet }, body) => {
                let Some(mut poll) = self.devices[index.0].take_poll(id) else { return };
                let round_trip = (answer.attempts == 1).then_some(answer.elapsed);
                round_trip.inspect(|&time| self.telemetry.round_trip.record(time));
                poll.count_answer(answer.attempts, round_trip);
                self.handle_poll_answer(now, index, poll, packet, body);
            }
            (Tag::Write(id), Payload::Body(Body::WriteAnswer(codes))) => {
                self.handle_write_answer(now, id, codes);
            }
            // The transactions match an answer's command to its request's.
            (Tag::Write(_), _) => {}
        }
    }

    fn handle_poll_answer(
        &mut self,
        now: Now,
        index: DeviceIndex,
        mut poll: Box<Poll>,
        packet: usize,
        answer: &Payload<'_>,
    ) {
        if let Step::Values = poll.step {
            self.pool.lend_room(&mut poll);
        }
        let plan = &mut self.devices[index.0].plan;
        let (layout, packets) = (&plan.layout, poll.packets(plan));
        match answer {
            Payload::Body(Body::ReadAnswer(readings)) => {
                poll.stage(&layout.list, &packets[packet].items, readings);
            }
            Payload::Body(_) | Payload::Ambiguous => {
                *plan = Arc::clone(plan.narrower());
                return self.restart(now, index, poll);
            }
            Payload::CatalogPage(page) => return self.handle_page(now, index, poll, page),
            Payload::LongRead(read) => {
                let Some(catalog) = layout.catalog_of(read.revision) else {
                    return self.handle_new_revision(now, index, poll);
                };
                let rest = poll.stage_long(&layout.list, catalog, &packets[packet].wanted, *read);
                if !rest.is_empty() {
                    let target = poll.begin_request(self.fleet_state.device(index));
                    let tag = Tag::Poll { index, id: poll.id, packet };
                    self.transactions.submit(now.instant, target, long_read(catalog, rest), tag);
                }
            }
        }
        self.proceed(now, index, poll);
    }

    fn handle_failure(&mut self, now: Now, tag: Tag, failure: &NoAnswer) {
        match tag {
            Tag::Poll { index, id, .. } => {
                let Some(poll) = self.devices[index.0].take_poll(id) else { return };
                if let Step::Fetching(download) = &poll.step {
                    self.turns.pass_on(now.instant, download.revision);
                }
                // Nothing newer is to be had than what the device last showed.
                self.release_writes(now.instant, index);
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

    /// A poll that waited for its turn would only take up memory, and hold up those of live devices.
    fn must_wait_for_handshake(&self, now: Instant, index: DeviceIndex) -> bool {
        self.devices[index.0].last_good().is_none()
            && self.transactions.has_handshake_backlog(now)
            && self.fleet_state.device(index).profile.settings.key.is_some()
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
            in_progress::fail(update, DownCause::NameNotResolved, reason);
        });
    }

    fn mark_failed(&mut self, now: Instant, index: DeviceIndex, tried: Option<SocketAddr>) {
        self.devices[index.0].standing = Standing::Unproven;
        if let Some(address) = self.fleet_state.device(index).address() {
            self.names.mark_failed(now, address, tried);
        }
    }
}
