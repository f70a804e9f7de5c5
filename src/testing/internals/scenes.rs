//! The hot paths, set up to run without sockets.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use crate::agent::{Keys, Request, Responder, Table, respond_in_memory};
use crate::export::exposition::{Cursor, Exposition};
use crate::export::stream::Progress;
use crate::input::Document;
use crate::list::ExchangeList;
use crate::master::readings::{FleetState, Now};
use crate::master::{Fleet, Shard};

static LIST: LazyLock<Arc<ExchangeList>> =
    LazyLock::new(|| Arc::new(ExchangeList::load("pump-station").expect("it is built in")));

/// An agent for the list `pump-station`.
pub struct Answering {
    responder: Responder,
    table: Table,
    answer: Vec<u8>,
}

impl Default for Answering {
    fn default() -> Self {
        Self::with_keys(Keys::default())
    }
}

impl Answering {
    pub(super) fn with_keys(keys: Keys) -> Self {
        let table = Table::new(Arc::clone(&LIST), "host".to_owned(), Instant::now());
        let responder = Responder::new(Arc::default(), keys, Instant::now());
        Self { responder, table, answer: Vec::new() }
    }

    /// The answer to a datagram from loopback.
    pub fn answer(&mut self, now: Instant, datagram: &[u8]) -> Option<&[u8]> {
        let Self { responder, table, answer } = self;
        answer.clear();
        let request = Request { now, sender: (Ipv4Addr::LOCALHOST, 1).into(), datagram };
        for write in respond_in_memory(responder, table, request, answer).ok()? {
            table.write(write.entry(), write.value.clone(), now);
        }
        Some(answer)
    }
}

/// A master's readings of live devices with the list `pump-station`.
pub struct Scraping(Arc<FleetState>);

impl Scraping {
    /// Builds the readings of `devices` devices, all up and with a value for each entry.
    pub fn new(devices: u16) -> Self {
        let table = |number| format!("[[device]]\nname = 'pump-{number}'\naddress = '127.0.0.1'\n");
        let text = String::from("[defaults]\nlist = 'pump-station'\nlabels = { site = 'north' }\n");
        let text = (0..devices).map(table).fold(text, |text, table| text + &table);
        let fleet = Fleet::from_document(&Document::new(Path::new("fleet"), text), Shard::WHOLE);
        let fleet_state = FleetState::unpolled(fleet.expect("it is valid"));
        for (index, _) in fleet_state.devices() {
            fleet_state.update(index, Now::read(), |update| {
                update.up();
                for (position, _) in LIST.positions() {
                    update.set(
                        position,
                        Ok(LIST.binding(position).initial.clone().expect("each has a value")),
                    );
                }
            });
        }
        Self(fleet_state)
    }

    /// Writes all device series, and says how many bytes they took.
    pub fn scrape(&self) -> usize {
        let (exposition, mut cursor) = (Exposition::of_all(Arc::clone(&self.0)), Cursor::default());
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while let Progress::More = exposition.write(&mut cursor, &mut chunk) {
            bytes += chunk.len();
            chunk.clear();
        }
        bytes + chunk.len()
    }
}
