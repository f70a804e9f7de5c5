//! Many devices behind one socket, each at a loopback address of its own.

use std::collections::{HashMap, VecDeque};
use std::f64::consts::TAU;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::agent::{Device, Keys, LOOPBACK, Request, Responder, Rules, respond_in_memory};
use crate::list::catalog::Catalog;
use crate::list::{Access, Entry, EntryLabels, ExchangeList, Kind, Position};
use crate::net::{self, Inbox, Outbox, Route, Socket};
use crate::secure::Key;
use crate::wire::{Index, Type, Value};

/// The address of device 0. The other devices have the addresses that follow.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
pub(crate) const MAX_DEVICES: u32 = 4_000_000;
/// The most answers that can await their delay. Further ones are dropped, as by a full router.
const MAX_DELAYED: usize = 1 << 20;

/// The simulated packet loss and latency between the devices and their clients.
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
    common: Common,
    /// Each device's state, allocated when it gets its first request.
    devices: Vec<Option<Box<(Responder, DeviceState)>>>,
    delayed: VecDeque<(Instant, Route, Vec<u8>)>,
    random: fastrand::Rng,
}

/// What all devices have in common.
struct Common {
    list: Arc<ExchangeList>,
    catalog: Option<Catalog>,
    rules: Arc<Rules>,
    key: Option<Key>,
    count: u32,
    epoch: Instant,
}

impl Common {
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

struct DeviceState {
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
        // Only the wildcard address receives for every loopback address. Other hosts are kept out
        // by the access rules and, where the kernel allows it, by binding to `lo`.
        let socket = Socket::listen((Ipv4Addr::UNSPECIFIED, port).into())?;
        let _ = socket.options().bind_device(Some(b"lo"));
        let rules = Arc::new(Rules { readers: LOOPBACK.to_vec(), ..Rules::default() });
        Ok(Self {
            socket,
            conditions,
            common: Common {
                catalog: Some(Catalog::new(&list, &made_up_rows(&list))),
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

    /// Removes the catalog, so that the devices speak plain MarathonTP without our extensions.
    pub(crate) fn drop_catalog(&mut self) {
        self.common.catalog = None;
    }

    /// Makes each device require its key. A fleet key derives one for each device from its name.
    pub(crate) fn require_key(&mut self, key: Key) {
        Arc::make_mut(&mut self.common.rules).clear_senders = Some(Vec::new());
        self.common.key = Some(key);
    }

    /// The devices' names, in the order of their addresses.
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        (0..self.common.count).map(|number| self.common.name_of(number))
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        let port = self.socket.address().port();
        (0..self.common.count)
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
            let due = self.delayed.partition_point(|&(due, ..)| due <= now);
            for (_, route, answer) in self.delayed.drain(..due) {
                outbox.push(route, |out| out.extend(answer));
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
        let common = &self.common;
        let (responder, state) = &mut **slot.get_or_insert_with(|| {
            let (rules, keys) = (Arc::clone(&common.rules), common.keys_of(number));
            let serial = format!("SIM-{:07}", number + 1);
            let state = DeviceState { number, serial, written: HashMap::new() };
            Box::new((Responder::new(rules, keys, common.epoch), state))
        });
        let writes = respond_in_memory(responder, &Simulated { common, state }, request, out);
        for write in writes.unwrap_or_default() {
            state.written.insert(write.position, write.value);
        }
    }
}

struct Simulated<'a> {
    common: &'a Common,
    state: &'a DeviceState,
}

impl Device for Simulated<'_> {
    fn list(&self) -> &Arc<ExchangeList> {
        &self.common.list
    }

    fn serial(&self) -> &str {
        &self.state.serial
    }

    fn catalog(&self) -> Option<&Catalog> {
        self.common.catalog.as_ref()
    }

    fn exact_value(&self, index: Index, now: Instant) -> Option<Value<'_>> {
        let row = || self.common.list.template_of(index).filter(|&(_, row)| row < ROWS);
        let position = self.common.list.position(index).or_else(|| Some(row()?.0))?;
        let entry = self.common.list.at(position);
        // A setting stays put until it is written; a measurement moves.
        let initial = &self.common.list.binding(position).initial;
        let setting = initial.as_ref().filter(|_| entry.access() == Access::ReadWrite);
        if let Some(value) = self.state.written.get(&position).or(setting) {
            return Some(value.borrowed());
        }
        let phase = f64::from(self.state.number) * 0.618 + f64::from(index.0) * 0.137;
        let seconds = now.duration_since(self.common.epoch).as_secs_f64();
        moving_value(entry, initial, seconds, phase)
    }
}

/// How many rows an entry with `rows` gets, if it has room for them.
const ROWS: u16 = 3;

/// Makes up rows for each entry with `rows`, labelled `disk="disk0"`, `disk="disk1"` and so on.
fn made_up_rows(list: &ExchangeList) -> Vec<Entry> {
    let templates = list.templates();
    let rows = templates.flat_map(|(_, entry, rows)| {
        (0..rows.count.min(ROWS)).map(move |number| {
            let mut labels = EntryLabels::default();
            rows.label_names.iter().for_each(|name| labels.set(name, &format!("{name}{number}")));
            entry.row(Index(entry.index().0 + number), &labels)
        })
    });
    rows.collect()
}

/// A made-up value. A gauge follows a one-minute sine wave within its bounds; a counter rises.
#[expect(clippy::cast_possible_truncation, reason = "made-up values may be rounded")]
fn moving_value(
    entry: &Entry,
    initial: &Option<Value<'_>>,
    seconds: f64,
    phase: f64,
) -> Option<Value<'static>> {
    let turns = seconds / 60.0 + phase;
    let swing = (turns * TAU).sin() / 2.0 + 0.5;
    let number_of = |value: &Option<Value<'_>>| value.as_ref().and_then(Value::as_f64);
    let usual = number_of(initial).filter(|&usual| usual > 0.0).unwrap_or(50.0);
    let (min, max) = (number_of(&entry.min), number_of(&entry.max));
    let low = min.unwrap_or(max.map_or(usual * 0.8, |max| (max - usual).min(0.0)));
    let high = max.unwrap_or(low + usual * 0.4);
    let number = match entry.kind() {
        Kind::Counter => seconds + phase.fract() * 1000.0,
        Kind::Gauge => low + (high - low) * swing,
    };
    let hundredths = (number * 100.0).round() / 100.0;
    match entry.ty() {
        Type::Boolean => Some(Value::Boolean(swing > 0.5)),
        Type::String => Some(Value::from(format!("step {}", (turns * 12.0) as u64))),
        Type::Single => Some(Value::Single(hundredths as f32)),
        Type::Double => Some(Value::Double(hundredths)),
        ty if entry.states.is_empty() => Value::integer(ty, (number as i64).into()).ok(),
        ty => Value::integer(ty, entry.states[turns as usize % entry.states.len()].0.into()).ok(),
    }
    .filter(|value| value.check().is_ok())
}
