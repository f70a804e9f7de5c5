//! Follows what a device's mark says: no catalog, a known one, or one to fetch.

use std::sync::Arc;

use super::Poller;
use crate::client::Request;
use crate::master::catalog::{Basis, Download, Refusal};
use crate::master::poll::in_progress::{Poll, Step};
use crate::master::poll::polled::{LONGEST_CARRIED, Standing, State};
use crate::master::poll::tag::Tag;
use crate::master::readings::{DeviceIndex, Now};
use crate::wire::extension::{CatalogPage, Revision};

/// How often a poll begins again for a new revision, and may still fetch.
const MOST_SURPRISES: u8 = 2;
pub(super) const NOT_FETCHED: &str = "the catalog has not been fetched yet";

impl Poller {
    /// Goes on from the statistics.
    pub(super) fn follow_mark(&mut self, now: Now, index: DeviceIndex, mut poll: Box<Poll>) {
        let (device, polled) = (self.fleet_state.device(index), &mut self.devices[index.0]);
        self.writes.check_serial(&device.name, || poll.serial());
        polled.may_hide_catalog = false;
        if poll.mark.is_some() != polled.plan.layout.has_mark() {
            // It is as good as another device.
            (polled.standing, poll.since) = (Standing::Unproven, None);
            self.writes.hold(&device.name);
            // Even if this poll fails, no write may go by what it was before.
            let basis = poll.mark.map_or(Basis::List, |_| Basis::NoCatalog(NOT_FETCHED.into()));
            let layout = self.fleet_state.layouts.get(device.given_list(), basis);
            polled.plan = self.plans.get(&layout, true).packed_like(&polled.plan);
        }
        let Some(revision) = poll.mark else {
            return self.read_values(now, index, poll, Basis::List);
        };
        if poll.surprises > MOST_SURPRISES {
            self.drop_poll(now, index, poll);
        } else if let Some(basis) = self.catalogs.look_up(now.instant, device, revision) {
            self.read_values(now, index, poll, basis);
        } else if !self.catalogs.may_fetch(self.schedule.instant_of(poll.tick), device) {
            self.drop_poll(now, index, poll);
        } else if self.turns.join(now.instant, revision, (index, poll.id)) {
            self.fetch(now, index, poll, revision);
        } else {
            poll.enter(Step::Waiting(revision));
            polled.state = State::Polling(poll);
        }
    }

    /// Goes on with the polls that need wait no longer for another device's fetch.
    pub(super) fn resume_waiting(&mut self, now: Now) {
        while let Some((index, id)) = self.turns.pop_released(now.instant) {
            let Some(poll) = self.devices[index.0].take_poll(id) else { continue };
            let Step::Waiting(revision) = poll.step else { continue };
            match self.catalogs.look_up(now.instant, self.fleet_state.device(index), revision) {
                Some(basis) => self.read_values(now, index, poll, basis),
                None => self.fetch(now, index, poll, revision),
            }
        }
    }

    pub(super) fn handle_page(
        &mut self,
        now: Now,
        index: DeviceIndex,
        mut poll: Box<Poll>,
        page: &CatalogPage<'_>,
    ) {
        let Step::Fetching(download) = poll.enter(Step::Statistics) else { return };
        let (device, revision) = (self.fleet_state.device(index), download.revision);
        if page.revision != revision {
            self.turns.pass_on(now.instant, revision);
            return self.handle_new_revision(now, index, poll);
        }
        match self.catalogs.add_page(now.instant, device, *download, page) {
            Err(download) => self.ask_for_page(now, index, poll, download),
            Ok(basis) => {
                if self.catalogs.is_settled(now.instant, revision) {
                    self.turns.settle(revision);
                } else {
                    self.turns.pass_on(now.instant, revision);
                }
                self.read_values(now, index, poll, basis);
            }
        }
        self.resume_waiting(now);
    }

    /// An answer had another revision than the poll went by, so all that it has read is void.
    pub(super) fn handle_new_revision(
        &mut self,
        now: Now,
        index: DeviceIndex,
        mut poll: Box<Poll>,
    ) {
        poll.surprises += 1;
        self.restart(now, index, poll);
    }

    fn fetch(&mut self, now: Now, index: DeviceIndex, poll: Box<Poll>, revision: Revision) {
        let due = self.schedule.instant_of(poll.tick);
        let download = self.catalogs.begin(due, self.fleet_state.device(index), revision);
        self.ask_for_page(now, index, poll, download);
    }

    fn ask_for_page(
        &mut self,
        now: Now,
        index: DeviceIndex,
        mut poll: Box<Poll>,
        download: Download,
    ) {
        let target = poll.begin_request(self.fleet_state.device(index));
        let (request, tag) = (
            Request::extension(download.next_query()),
            Tag::Poll { index, id: poll.id, packet: 0 },
        );
        self.transactions.submit(now.instant, target, request, tag);
        poll.enter(Step::Fetching(Box::new(download)));
        self.devices[index.0].state = State::Polling(poll);
    }

    fn read_values(&mut self, now: Now, index: DeviceIndex, mut poll: Box<Poll>, basis: Basis) {
        let (device, polled) = (self.fleet_state.device(index), &mut self.devices[index.0]);
        if polled.plan.layout.basis != basis {
            let layout = self.fleet_state.layouts.get(device.given_list(), basis);
            polled.plan = self.plans.get(&layout, true).packed_like(&polled.plan);
            poll.since = None;
        }
        self.release_writes(now.instant, index);
        poll.enter(Step::Values);
        self.proceed(now, index, poll);
    }

    /// Ends a poll that cannot keep up with the device's catalog. The device is up all the same.
    fn drop_poll(&mut self, now: Now, index: DeviceIndex, mut poll: Box<Poll>) {
        let (device, polled) = (self.fleet_state.device(index), &mut self.devices[index.0]);
        let longest = device.profile.interval * LONGEST_CARRIED;
        let layout = Arc::clone(&self.fleet_state.status(index).layout);
        let has_recent_values = layout.catalog().is_some()
            && polled
                .last_good()
                .is_some_and(|last| self.schedule.tick_at(now.instant).since(last) <= longest);
        if has_recent_values {
            polled.plan = self.plans.get(&layout, true).packed_like(&polled.plan);
            self.fleet_state.update(index, now, |update| poll.succeed(update));
            return self.pool.recycle(poll);
        }
        if layout.catalog_error().is_none() {
            self.catalogs.log(now.instant, device, &Refusal::Churning);
        }
        let reason = layout.catalog_error().map_or(Refusal::Churning.to_string().into(), Arc::from);
        self.read_values(now, index, poll, Basis::NoCatalog(reason));
    }
}
