//! One life of a master: the real poller, with the virtual network for its sockets.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;

use super::fleet::MOST_IN_FLIGHT;
use super::network::Datagram;
use super::values::{AGENTS, NAMES, ValueChecker};
use crate::client::Transactions;
use crate::master::Fleet;
use crate::master::poll::poller::Poller;
use crate::master::readings::{Readings, Status};

pub(super) struct VirtualMaster {
    pub(super) address: SocketAddr,
    pub(super) poller: Poller,
    readings: Arc<Readings>,
    /// By device, as last counted.
    requests: HashMap<Arc<str>, u64>,
}

impl VirtualMaster {
    pub(super) fn start(now: Instant, fleet: Fleet, port: u16, random: &mut Rng) -> Self {
        let readings = Arc::new(Readings::new(fleet, Some(Arc::new(ValueChecker))));
        let receive_capacity = random.usize(8..200);
        let transactions = Transactions::new(now, receive_capacity, random.u64(..));
        let poller = Poller::new(now, Arc::clone(&readings), transactions);
        Self { address: ([10, 1, 0, 1], port).into(), poller, readings, requests: HashMap::new() }
    }

    pub(super) fn next_datagram(&mut self, now: Instant) -> Option<Datagram> {
        let (transmit, mut bytes) = (self.poller.transactions.poll_transmit(now)?, Vec::new());
        transmit.write(&mut bytes).unwrap();
        Some(Datagram {
            from: self.address,
            to: transmit.address,
            bytes,
            request: transmit.in_clear(),
        })
    }

    pub(super) fn status(&self, name: &str) -> Arc<Status> {
        let fleet_state = self.readings.fleet_state();
        fleet_state.status(fleet_state.find(name).unwrap())
    }

    /// How many requests polls have made since the last call.
    pub(super) fn count_requests(&mut self) -> u64 {
        let (fleet_state, before) =
            (self.readings.fleet_state(), std::mem::take(&mut self.requests));
        let mut made = 0;
        for (index, device) in fleet_state.devices() {
            let requests = fleet_state.status(index).counts.requests;
            made += requests.saturating_sub(*before.get(&device.name).unwrap_or(&0));
            self.requests.insert(Arc::clone(&device.name), requests);
        }
        made
    }

    pub(super) fn check_queues(&self) {
        // An address has one write under way at a time.
        let transactions = NAMES * MOST_IN_FLIGHT + usize::from(AGENTS);
        self.poller.transactions.assert_within(transactions, AGENTS.into());
    }
}
