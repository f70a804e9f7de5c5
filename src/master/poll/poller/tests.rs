use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use super::*;
use crate::master::readings::{EntryError, Health, Status};
use crate::testing::Files;
use crate::wire::{Element, Packet, Type, Value};

const SECOND: Duration = Duration::from_secs(1);

/// A poller on a virtual clock, and devices that answer at once.
struct Bench {
    files: Files,
    poller: Poller,
    start: Instant,
    now: Now,
    dead: HashSet<SocketAddr>,
    /// What an index answers, if not `0:In:` and its own number.
    replies: HashMap<u16, &'static str>,
    /// When, to whom, and for which indices.
    requests: Vec<(Duration, SocketAddr, Vec<u16>)>,
}

fn address(number: u16) -> SocketAddr {
    let [high, low] = number.to_be_bytes();
    ([10, 0, high, low], 50000).into()
}

fn devices(numbers: impl IntoIterator<Item = u16>) -> String {
    numbers
        .into_iter()
        .map(|number| format!("[[device]]\nname = 'd{number}'\naddress = '{}'\n", address(number)))
        .collect()
}

fn integers(count: u16) -> String {
    (0..count)
        .map(|at| format!("[[entry]]\nindex = {}\nname = 'v{at}'\ntype = 'integer'\n", 100 + at))
        .collect()
}

impl Bench {
    fn new(list: &str, settings: &str, devices: &str) -> Self {
        let files = Files::new();
        files.write("list.toml", list);
        let readings = Arc::new(Readings::new(Self::fleet(&files, settings, devices), None));
        let start = Instant::now();
        let poller = Poller::new(start, readings, Transactions::new(start, 184, 1));
        let now = Now { instant: start, wall: SystemTime::UNIX_EPOCH };
        Self {
            files,
            poller,
            start,
            now,
            dead: HashSet::new(),
            replies: HashMap::new(),
            requests: Vec::new(),
        }
    }

    fn fleet(files: &Files, settings: &str, devices: &str) -> Fleet {
        files
            .fleet(&format!(
                "[defaults]\nlist = 'list.toml'\ninterval = '1s'\n{settings}\n{devices}"
            ))
            .unwrap()
    }

    fn reload(&mut self, settings: &str, devices: &str) {
        self.poller.reload(self.now, Self::fleet(&self.files, settings, devices));
    }

    fn run(&mut self, duration: Duration) {
        let end = self.now.instant + duration;
        while self.now.instant < end {
            self.poller.advance(self.now);
            while let Some(transmit) = self.poller.transactions.poll_transmit(self.now.instant) {
                let (address, mut request) = (transmit.address, Vec::new());
                transmit.write(&mut request).unwrap();
                self.answer(address, &request);
            }
            self.now.instant = self.poller.next_wake().map_or(end, |wake| wake.min(end));
        }
    }

    fn answer(&mut self, address: SocketAddr, request: &[u8]) {
        let Packet { header, body: Body::ReadRequest(elements) } = Packet::parse(request).unwrap()
        else {
            panic!()
        };
        let index = |element: &Element<'_>| element.to_string().parse().unwrap();
        let indices: Vec<u16> = elements.iter().map(index).collect();
        let reply = |index: &u16| {
            self.replies.get(index).map_or(format!("0:In:{index}"), ToString::to_string)
        };
        let answer = format!(
            "{{1.0:A:{}:1:{}}}",
            header.number.0,
            indices.iter().map(reply).collect::<Vec<_>>().join(":")
        );
        self.requests.push((self.now.instant - self.start, address, indices));
        if !self.dead.contains(&address) {
            self.poller.handle_datagram(self.now, address, answer.as_bytes());
        }
    }

    fn status(&self, name: &str) -> Arc<Status> {
        self.poller.fleet_state.status(self.poller.fleet_state.find(name).unwrap())
    }

    fn times(&self, address: SocketAddr, index: u16) -> Vec<Duration> {
        let asks = |(_, to, indices): &&(_, SocketAddr, Vec<u16>)| {
            *to == address && indices.contains(&index)
        };
        self.requests.iter().filter(asks).map(|&(time, ..)| time).collect()
    }
}

#[test]
fn polls_are_spread_over_the_interval_at_stable_offsets() {
    let mut bench = Bench::new(&integers(1), "", &devices(0..2000));
    bench.run(SECOND * 4);
    let times = bench.times(address(7), 100);
    assert!(
        times.len() >= 3 && times.windows(2).all(|pair| pair[1] - pair[0] == SECOND),
        "{times:?}"
    );
    for tenth in 20..30 {
        let polls = bench
            .requests
            .iter()
            .filter(|(time, _, indices)| time.as_millis() / 100 == tenth && indices == &[100]);
        assert!((150..250).contains(&polls.count()));
    }
}

#[test]
fn a_small_fleet_is_polled_at_once_however_long_its_interval() {
    let mut bench = Bench::new(&integers(1), "", &(devices([1]) + "interval = '1h'"));
    bench.run(SECOND);
    assert_eq!(bench.status("d1").health, Health::Up);
}

#[test]
fn missed_ticks_are_skipped_and_the_wall_clock_moves_nothing() {
    let mut bench = Bench::new(&integers(1), "", &devices([1]));
    bench.run(SECOND * 3);
    let before = bench.status("d1").counts.polls;
    bench.now.instant += SECOND * 100;
    bench.now.wall += SECOND * 1_000_000_000;
    bench.run(SECOND * 2);
    assert_eq!(bench.status("d1").counts.polls, before + 3);
}

#[test]
fn a_dead_device_loses_its_values_and_costs_one_request_a_poll() {
    let mut bench =
        Bench::new(&integers(25), "in-flight = 4\nretries = 1\ntimeout = '100ms'", &devices([1]));
    bench.run(SECOND * 2);
    assert_eq!(bench.status("d1").values[24], Ok(Value::Integer(124)));
    bench.dead.insert(address(1));
    bench.run(SECOND * 2);
    let status = bench.status("d1");
    assert!(
        matches!(status.health, Health::Down(_))
            && status.values.is_empty()
            && status.round_trip.is_none()
    );

    bench.requests.clear();
    bench.run(SECOND * 5);
    assert_eq!((bench.requests.len(), bench.times(address(1), 100).len()), (10, 10));
    assert_eq!(bench.status("d1").counts.failures, status.counts.failures + 5);
}

#[test]
fn the_living_keep_their_period_among_the_dead() {
    let mut bench = Bench::new(&integers(1), "", &devices(0..3000));
    bench.dead.extend((300..3000).map(address));
    bench.run(SECOND * 4);
    bench.requests.clear();
    bench.run(SECOND * 3);
    for number in (0..300).step_by(10) {
        let times = bench.times(address(number), 100);
        assert!(times.len() == 3 && times[2] - times[0] == SECOND * 2, "{times:?}");
    }
}

#[test]
fn one_bad_entry_spares_the_rest() {
    let mut bench = Bench::new(&integers(6), "", &devices([1]));
    bench.replies.extend([
        (100, "0:By:7"),
        (101, "0:Do:2.0"),
        (102, "0:St:7"),
        (103, "1:Nil:0"),
        (104, "0:Do:NaN"),
    ]);
    bench.run(SECOND);
    let values = &bench.status("d1").values;
    assert_eq!(
        values[..3],
        [Ok(Value::Byte(7)), Ok(Value::Integer(2)), Err(EntryError::WrongType(Type::String))]
    );
    assert_eq!(
        [3, 4].map(|at| values[at].clone().unwrap_err().label()),
        ["not_found", "not_finite"]
    );
    assert_eq!(values[5], Ok(Value::Integer(105)));
}

#[test]
fn slow_entries_and_statistics_have_their_own_period_and_are_read_at_each_comeback() {
    let mut bench = Bench::new(
        &(integers(2) + "poll-interval = '10s'"),
        "statistics-interval = '20s'",
        &devices([1]),
    );
    bench.run(SECOND * 2);
    bench.requests.clear();
    bench.run(SECOND * 60);
    assert_eq!([100, 101, 10].map(|index| bench.times(address(1), index).len()), [60, 6, 3]);
    assert_eq!(bench.status("d1").values[1], Ok(Value::Integer(101)));

    bench.dead.insert(address(1));
    bench.run(SECOND * 6);
    bench.dead.clear();
    bench.run(SECOND * 2);
    let status = bench.status("d1");
    assert_eq!((&status.values[1], status.statistics[0]), (&Ok(Value::Integer(101)), Some(10)));
}

#[test]
fn a_reload_keeps_the_counters_and_the_place_of_unchanged_devices() {
    let mut bench = Bench::new(&integers(1), "", &devices([2, 3, 4]));
    bench.dead.insert(address(4));
    bench.run(SECOND * 5 / 2);
    let polls = bench.status("d3").counts.polls;
    bench.reload("labels = { site = 'north' }", &devices([0, 1, 3, 4]));
    assert_eq!(bench.status("d3").values[0], Ok(Value::Integer(100)));
    bench.run(SECOND * 3);

    assert_eq!(bench.status("d3").counts.polls, polls + 3);
    assert!(bench.times(address(3), 100)[1..].windows(2).all(|pair| pair[1] - pair[0] == SECOND));
    assert!(bench.times(address(2), 100).iter().all(|&time| time < SECOND * 5 / 2));
    assert_eq!(
        (bench.status("d0").health.clone(), bench.status("d4").counts.failures),
        (Health::Up, 1)
    );
}

#[test]
fn a_changed_list_keeps_only_the_values_that_mean_the_same() {
    let mut bench = Bench::new(&integers(2), "", &devices([1]));
    bench.run(SECOND);
    bench.files.write("list.toml", integers(3).replace("v0", "renamed"));
    bench.reload("", &devices([1]));
    let missing = || Err(EntryError::NotReported);
    assert_eq!(*bench.status("d1").values, [missing(), Ok(Value::Integer(101)), missing()]);
    bench.run(SECOND / 10);
    assert!(bench.status("d1").values.iter().all(Result::is_ok));
}

#[test]
fn a_name_is_resolved_again_after_failures_and_its_last_address_kept() {
    let mut bench = Bench::new(
        &integers(1),
        "retries = 0\ntimeout = '100ms'",
        "[[device]]\nname = 'd'\naddress = 'pump'",
    );
    let resolve = |bench: &mut Bench, found: Result<u16, &str>| {
        let name = bench.poller.names.next_lookup().unwrap();
        assert!(bench.poller.names.next_lookup().is_none());
        bench.poller.handle_lookup(
            bench.now,
            &name,
            found.map(|number| vec![address(number)]).map_err(String::from),
        );
        bench.run(SECOND * 4);
        bench.status("d").health.clone()
    };
    bench.run(SECOND / 10);
    assert_eq!(
        resolve(&mut bench, Err("no DNS")),
        Health::Down("cannot resolve pump:50000: no DNS".into())
    );
    assert_eq!(resolve(&mut bench, Ok(1)), Health::Up);

    bench.dead.insert(address(1));
    bench.run(SECOND * 2);
    bench.dead.clear();
    assert_eq!(resolve(&mut bench, Err("no DNS")), Health::Up);

    bench.dead.insert(address(1));
    bench.run(SECOND * 2);
    assert_eq!(resolve(&mut bench, Ok(2)), Health::Up);
}
