//! Devices that are handled together lie far apart in memory. Tight loops over them wait for memory
//! once, where handling them one by one would wait for each.

use std::hint::black_box;
use std::net::SocketAddr;

use arrayvec::ArrayVec;

use super::Poller;
use crate::master::poll::polled::State;
use crate::master::poll::tag::Tag;
use crate::master::readings::DeviceIndex;
use crate::net::{Address, BATCH};

impl Poller {
    /// Brings into the cache what the polls of `indices` need to start.
    pub(super) fn prefetch_due(&self, indices: &[DeviceIndex]) {
        self.prefetch_devices(indices);
        let devices = indices.iter().map(|&index| self.fleet_state.device(index));
        self.transactions.prefetch(devices.filter_map(|device| match device.address()? {
            Address::Ip(address) => Some(address),
            Address::Name(..) => None,
        }));
    }

    /// Brings into the cache what a batch of answers is likely to touch.
    pub(in crate::master::poll) fn prefetch_answers(
        &self,
        senders: impl Iterator<Item = SocketAddr>,
    ) {
        let index_of = |sender| match self.transactions.likely_tag(sender)? {
            &Tag::Poll { index, .. } => Some(index),
            Tag::Write(_) => None,
        };
        let indices: ArrayVec<_, BATCH> = senders.take(BATCH).filter_map(index_of).collect();
        self.prefetch_devices(&indices);
        for index in &indices {
            if let State::Polling(poll) = &self.devices[index.0].state {
                black_box((poll.id, poll.class, poll.since));
            }
        }
        self.fleet_state.prefetch(&indices);
    }

    fn prefetch_devices(&self, indices: &[DeviceIndex]) {
        indices.iter().for_each(|index| _ = black_box(self.devices[index.0].standing));
        for device in indices.iter().map(|&index| self.fleet_state.device(index)) {
            black_box((device.address().is_some(), device.profile.interval));
        }
    }
}
