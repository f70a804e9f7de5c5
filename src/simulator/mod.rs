//! Many devices behind one socket, each at a loopback address of its own.

mod made_up;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::agent::{Device, Keys, LOOPBACK, Request, Responder, Rules, respond_in_memory};
use crate::list::catalog::Catalog;
use crate::list::{Access, ExchangeList, Position};
use crate::net::{self, Inbox, Outbox, Route, Socket};
use crate::secure::Key;
use crate::wire::{Index, Value};

/// Device 0 is here, and the rest follow.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
pub(crate) const MAX_DEVICES: u32 = 4_000_000;
/// Answers beyond this many in the delay line are lost, as in a full router queue.
const MAX_DELAYED: usize = 1 << 20;

/// What the network between the simulated devices and their askers does.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    /// The chance that a datagram is lost, in each direction.
    pub(crate) loss: f64,
    /// Added to each round trip.
    pub(crate) delay: Duration,
}

pub(crate) struct Simulator {
    socket: Socket,
    conditions: Conditions,
    shared: Shared,
    /// A device takes memory only once it has been asked.
    devices: Vec<Option<Box<(Responder, State)>>>,
    delayed: VecDeque<(Instant, Route, Vec<u8>)>,
    random: fastrand::Rng,
}

/// What all devices have in common.
struct Shared {
    list: Arc<ExchangeList>,
    catalog: Option<Catalog>,
    rules: Arc<Rules>,
    key: Option<Key>,
    count: u32,
    epoch: Instant,
}

impl Shared {
    fn name_of(&self, number: u32) -> String {
        match self.key.as_ref().and_then(Key::device_name) {
            Some(name) => name.to_string(),
            None => format!("sim-{:01$}", number + 1, self.count.to_string().len()),
        }
    }

    fn keys_of(&self, number: u32) -> Keys {
        let device = self.key.iter().map(|key| match key {
            Key::Fleet(key) => key.device(&self.name_of(number)),
            Key::Device(key) => key.clone(),
        });
        Keys { device: device.collect(), xtea: None }
    }
}

struct State {
    number: u32,
    serial: String,
    written: HashMap<Position, Value<'static>>,
}

impl Simulator {
    pub(crate) fn bind(
        list: ExchangeList,
        count: u32,
        port: u16,
        conditions: Conditions,
    ) -> io::Result<Self> {
        // Only the wildcard catches every loopback address. The rules and, where the kernel allows
        // it, the interface keep other hosts out.
        let socket = Socket::listen((Ipv4Addr::UNSPECIFIED, port).into())?;
        let _ = socket.options().bind_device(Some(b"lo"));
        let rules = Arc::new(Rules { readers: LOOPBACK.to_vec(), ..Rules::default() });
        Ok(Self {
            socket,
            conditions,
            shared: Shared {
                catalog: Some(Catalog::new(&list, &made_up::rows(&list))),
                list: Arc::new(list),
                rules,
                key: None,
                count,
                epoch: Instant::now(),
            },
            devices: (0..count).map(|_| None).collect(),
            delayed: VecDeque::new(),
            random: fastrand::Rng::new(),
        })
    }

    /// Makes them plain devices, which know nothing beyond MarathonTP.
    pub(crate) fn drop_catalog(&mut self) {
        self.shared.catalog = None;
    }

    /// Has each device answer only under its key, which follows from its name.
    pub(crate) fn require_key(&mut self, key: Key) {
        Arc::make_mut(&mut self.shared.rules).clear_senders = Some(Vec::new());
        self.shared.key = Some(key);
    }

    /// In the order of their addresses.
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        (0..self.shared.count).map(|number| self.shared.name_of(number))
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        let port = self.socket.address().port();
        (0..self.shared.count)
            .map(move |number| (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + number), port).into())
    }

    pub(crate) async fn run(mut self) -> io::Error {
        let (mut inbox, mut outbox) = (Inbox::new(), Outbox::default());
        loop {
            let due = self.delayed.front().map(|&(due, ..)| due);
            let sockets = std::slice::from_mut(&mut self.socket);
            match net::receive_until(due, net::receive(sockets, &mut 0, &mut inbox)).await {
                Some(Ok(())) => self.answer_batch(&inbox, &mut outbox),
                Some(Err(error)) => return error,
                None => {}
            }
            let now = Instant::now();
            while self.delayed.front().is_some_and(|&(due, ..)| due <= now) {
                if let Some((_, route, answer)) = self.delayed.pop_front() {
                    outbox.push(route, |out| out.extend(answer));
                }
            }
            self.socket.send(&mut outbox, |_, _| {});
        }
    }

    fn answer_batch(&mut self, inbox: &Inbox, outbox: &mut Outbox) {
        let (now, Conditions { loss, delay }) = (Instant::now(), self.conditions);
        let mut answer = Vec::new();
        for (route, datagram) in inbox.datagrams() {
            answer.clear();
            if self.random.f64() >= loss {
                self.respond(route, Request { now, sender: route.peer, datagram }, &mut answer);
            }
            if answer.is_empty() || self.random.f64() < loss {
                continue;
            }
            if delay.is_zero() {
                outbox.push(route, |out| out.extend_from_slice(&answer));
            } else if self.delayed.len() < MAX_DELAYED {
                self.delayed.push_back((now + delay, route, answer.clone()));
            }
        }
    }

    fn respond(&mut self, route: Route, request: Request<'_>, out: &mut Vec<u8>) {
        let Some(IpAddr::V4(asked)) = route.local.map(|local| local.address) else { return };
        let number = asked.to_bits().wrapping_sub(FIRST_ADDRESS.to_bits());
        let Some(slot) = self.devices.get_mut(number as usize) else { return };
        let shared = &self.shared;
        let (responder, state) = &mut **slot.get_or_insert_with(|| {
            let state =
                State { number, serial: format!("SIM-{:07}", number + 1), written: HashMap::new() };
            Box::new((
                Responder::new(Arc::clone(&shared.rules), shared.keys_of(number), shared.epoch),
                state,
            ))
        });
        let writes = respond_in_memory(responder, &Simulated { shared, state }, request, out);
        state
            .written
            .extend(writes.into_iter().flatten().map(|write| (write.position, write.value)));
    }
}

struct Simulated<'a> {
    shared: &'a Shared,
    state: &'a State,
}

impl Device for Simulated<'_> {
    fn list(&self) -> &Arc<ExchangeList> {
        &self.shared.list
    }

    fn serial(&self) -> &str {
        &self.state.serial
    }

    fn catalog(&self) -> Option<&Catalog> {
        self.shared.catalog.as_ref()
    }

    fn exact_value(&self, index: Index, now: Instant) -> Option<Value<'_>> {
        let row = || self.shared.list.template_of(index).filter(|&(_, row)| row < made_up::ROWS);
        let position = self.shared.list.position(index).or_else(|| Some(row()?.0))?;
        let entry = self.shared.list.at(position);
        // A setting stays put until it is written; a measurement moves.
        let initial = &self.shared.list.binding(position).initial;
        let setting = initial.as_ref().filter(|_| entry.access() == Access::ReadWrite);
        if let Some(value) = self.state.written.get(&position).or(setting) {
            return Some(value.borrowed());
        }
        let phase = f64::from(self.state.number) * 0.618 + f64::from(index.0) * 0.137;
        made_up::moving_value(
            entry,
            initial,
            now.duration_since(self.shared.epoch).as_secs_f64(),
            phase,
        )
    }
}
