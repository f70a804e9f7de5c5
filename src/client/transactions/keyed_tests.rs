//! Keyed transactions against a real responder. Each test delivers, drops or alters the datagrams.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use super::tests::{device, target};
use super::*;
use crate::agent::{self, Keys, Responder, Rules, Table, respond_in_memory};
use crate::client::{DiscardReason, Payload, Session, Settings};
use crate::secure::{FleetKey, Key};
use crate::testing::list_of;
use crate::wire::{Body, Code, Index, Value};

const SECOND: Duration = Duration::from_secs(1);
const INITIATION: u8 = 0xF1;
const REQUEST: u8 = 0xF2;
const SETPOINT: Index = Index(100);
const FED: Index = Index(101);

#[derive(Debug, PartialEq)]
enum End {
    Read,
    Written(Code),
    Failed { has_left: bool, cause: String },
}

const WRITTEN: End = End::Written(Code::OK);

struct Bench {
    now: Instant,
    fleet_key: FleetKey,
    settings: Settings,
    session: Option<Session>,
    transactions: Transactions<()>,
    rules: Rules,
    responder: Responder,
    table: Table,
    source: SocketAddr,
    applied: usize,
    /// All that the client has sent.
    sent: Vec<Vec<u8>>,
    ends: Vec<End>,
}

impl Bench {
    fn new() -> Self {
        let (now, fleet_key) = (Instant::now(), FleetKey::generate().unwrap());
        let list = list_of(&[
            ("setpoint", "long", "access = 'read-write'\nvalue = 31415926"),
            ("fed", "long", "access = 'local-write'"),
        ]);
        let mut bench = Self {
            now,
            settings: Settings { key: Some(Key::Fleet(fleet_key.clone())), ..Settings::default() },
            fleet_key,
            session: None,
            transactions: Transactions::new(now, 100, 7),
            rules: Rules { clear_senders: Some(Vec::new()), ..Rules::default() },
            responder: Responder::new(Arc::default(), Keys::default(), now),
            table: Table::new(list, String::new(), now),
            source: ([10, 0, 0, 9], 4000).into(),
            applied: 0,
            sent: Vec::new(),
            ends: Vec::new(),
        };
        bench.restart_agent();
        bench.replace_session("pump");
        bench
    }

    /// A bench whose session is established and has just been used.
    fn in_session() -> Self {
        let mut bench = Self::new();
        assert_eq!(bench.read(), End::Read);
        bench.sent.clear();
        bench
    }

    fn keys(fleet_keys: &[&FleetKey]) -> Keys {
        Keys { device: fleet_keys.iter().map(|key| key.device("pump")).collect(), xtea: None }
    }

    fn restart_agent(&mut self) {
        let (rules, keys) = (Arc::new(self.rules.clone()), Self::keys(&[&self.fleet_key]));
        self.responder = Responder::new(rules, keys, self.now);
    }

    /// Switches to a new session for the device `name`, and returns the previous one.
    fn replace_session(&mut self, name: &str) -> Option<Session> {
        std::mem::replace(&mut self.session, Session::new(self.now, &name.into(), &self.settings))
    }

    fn use_key(&mut self, key: Option<Key>) {
        self.settings.key = key;
        self.replace_session("pump");
    }

    fn submit(&mut self, request: Request) {
        let target = Target { session: self.session.clone(), ..target(device(1), &self.settings) };
        self.transactions.submit(self.now, target, request, ());
    }

    fn submit_read(&mut self) {
        self.submit(Request::read([SETPOINT]).unwrap());
    }

    fn submit_write(&mut self, index: Index) {
        self.submit(Request::write_values(None, &[(index, Value::Long(27_182_818))]).unwrap());
    }

    fn next_datagram(&mut self) -> Option<Vec<u8>> {
        let mut datagram = Vec::new();
        self.transactions.poll_transmit(self.now)?.write(&mut datagram).unwrap();
        self.sent.push(datagram.clone());
        Some(datagram)
    }

    /// Starts a read, and returns its first datagram undelivered.
    fn send_read(&mut self) -> Vec<u8> {
        self.submit_read();
        self.next_datagram().unwrap()
    }

    fn send_write(&mut self) -> Vec<u8> {
        self.submit_write(SETPOINT);
        self.next_datagram().unwrap()
    }

    #[track_caller]
    fn assert_still_in_session(&mut self) {
        self.sent.clear();
        assert_eq!((self.read(), self.kinds()), (End::Read, vec![REQUEST]));
    }

    fn pass_to_agent(&mut self, datagram: &[u8]) -> Vec<u8> {
        let (request, mut reply) =
            (agent::Request { now: self.now, sender: self.source, datagram }, Vec::new());
        let writes = respond_in_memory(&mut self.responder, &self.table, request, &mut reply);
        self.applied += writes.map_or(0, |writes| writes.len());
        reply
    }

    fn pass_to_client(&mut self, datagram: &[u8]) -> Result<(), DiscardReason> {
        let mut scratch = Vec::new();
        let answer =
            self.transactions.handle_datagram(self.now, device(1), datagram, &mut scratch)?;
        self.ends.extend(answer.map(|answer| match answer.body {
            Payload::Body(Body::WriteAnswer(codes)) => End::Written(codes[0]),
            Payload::Body(Body::ReadAnswer(items)) if items[0] == Ok(Value::Long(31_415_926)) => {
                End::Read
            }
            _ => panic!("the answer is wrong"),
        }));
        Ok(())
    }

    /// Runs until nothing is open. `carry` takes each datagram to the agent, and gives its reply.
    fn run_with(&mut self, mut carry: impl FnMut(&mut Self, &[u8]) -> Vec<u8>) -> End {
        while !self.transactions.is_empty() {
            if let Some(((), failure)) = self.transactions.poll_failure(self.now) {
                let cause = failure.likely_cause.map(|cause| cause.to_string()).unwrap_or_default();
                self.ends.push(End::Failed { has_left: failure.has_left, cause });
            } else if let Some(datagram) = self.next_datagram() {
                let reply = carry(self, &datagram);
                let _ = (!reply.is_empty()).then(|| self.pass_to_client(&reply));
            } else {
                self.now = self.transactions.next_wake().unwrap();
            }
        }
        self.ends.pop().unwrap()
    }

    /// A read over a link that loses nothing, and takes `round_trip`.
    fn slow_read(&mut self, round_trip: Duration) -> End {
        self.submit_read();
        let mut replies = VecDeque::new();
        while !self.transactions.is_empty() {
            if let Some(((), failure)) = self.transactions.poll_failure(self.now) {
                return failed(failure.has_left, "");
            } else if let Some(datagram) = self.next_datagram() {
                replies.push_back((self.now + round_trip, self.pass_to_agent(&datagram)));
            } else if replies.front().is_some_and(|&(arrival, _)| arrival <= self.now) {
                let _ = self.pass_to_client(&replies.pop_front().unwrap().1);
            } else {
                let arrival = replies.front().map(|&(arrival, _)| arrival);
                self.now = arrival.into_iter().chain(self.transactions.next_wake()).min().unwrap();
            }
        }
        self.ends.pop().unwrap()
    }

    fn read(&mut self) -> End {
        self.submit_read();
        self.run_with(Self::pass_to_agent)
    }

    fn write(&mut self, index: Index) -> End {
        self.submit_write(index);
        self.run_with(Self::pass_to_agent)
    }

    /// Runs `tool` `tools` times, each time as a separate client with its own session.
    fn run_tools(&mut self, tools: u64, tool: fn(&mut Self)) {
        let own = std::mem::replace(&mut self.transactions, Transactions::new(self.now, 100, 1));
        let session = self.session.take();
        for seed in 0..tools {
            self.now += SECOND / 20;
            self.transactions = Transactions::new(self.now, 100, seed);
            self.replace_session("pump");
            tool(self);
        }
        (self.transactions, self.session) = (own, session);
    }

    /// The type (first byte) of each datagram sent since the last call.
    fn kinds(&mut self) -> Vec<u8> {
        self.sent.drain(..).map(|datagram| datagram[0]).collect()
    }
}

fn reader(bench: &mut Bench) {
    assert_eq!(bench.read(), End::Read);
}

fn writer(bench: &mut Bench) {
    assert_eq!((bench.read(), bench.write(SETPOINT)), (End::Read, WRITTEN));
}

fn failed(has_left: bool, cause: &str) -> End {
    End::Failed { has_left, cause: cause.to_owned() }
}

#[test]
fn one_handshake_serves_many_reads_and_nothing_shows_on_the_wire() {
    let (mut bench, mut seen) = (Bench::new(), Vec::new());
    for _ in 0..3 {
        bench.submit_read();
        let end = bench.run_with(|bench, datagram| {
            seen.push(bench.pass_to_agent(datagram));
            seen.last().unwrap().clone()
        });
        assert_eq!(end, End::Read);
        bench.now += 10 * SECOND;
    }
    assert!(seen[0].len() <= bench.sent[0].len());
    let wire = [seen.concat(), bench.sent.concat()].concat().escape_ascii().to_string();
    assert!(["31415926", "{1.0", "pump"].iter().all(|text| !wire.contains(text)), "{wire}");
    assert_eq!(bench.kinds(), [INITIATION, REQUEST, REQUEST, REQUEST]);
}

#[test]
fn a_restarted_agent_costs_one_key_exchange_and_no_attempt() {
    let mut bench = Bench::new();
    (bench.settings.retries, bench.settings.in_flight) = (0, NonZeroU16::new(3).unwrap());
    bench.read();
    bench.restart_agent();
    let start = bench.now;
    (0..3).for_each(|_| bench.submit_read());
    while let all @ [_, ..] = &std::iter::from_fn(|| bench.next_datagram()).collect::<Vec<_>>()[..]
    {
        let replies: Vec<_> = all.iter().map(|datagram| bench.pass_to_agent(datagram)).collect();
        replies.iter().for_each(|reply| bench.pass_to_client(reply).unwrap());
    }
    assert_eq!(bench.ends, [End::Read, End::Read, End::Read]);
    assert_eq!((bench.responder.sessions(), bench.now), (1, start));
}

#[test]
fn sessions_are_renewed_before_they_end_even_if_a_handshake_is_lost() {
    let (mut bench, mut initiations) = (Bench::in_session(), 0);
    for _ in 0..8 * 60 {
        bench.now += 60 * SECOND;
        bench.submit_read();
        let end = bench.run_with(|bench, datagram| {
            initiations += usize::from(datagram[0] == INITIATION);
            let is_lost = datagram[0] == INITIATION && initiations % 3 != 0;
            let reply = if is_lost { Vec::new() } else { bench.pass_to_agent(datagram) };
            assert_ne!(reply.first(), Some(&0xF7), "the session has ended");
            reply
        });
        assert_eq!(end, End::Read);
    }
    assert!((15..=24).contains(&initiations), "{initiations}");
    assert!(bench.responder.sessions() <= 3);
}

#[test]
fn a_write_is_not_repeated_to_an_agent_that_has_restarted() {
    let mut bench = Bench::in_session();
    let write = bench.send_write();
    bench.pass_to_agent(&write);
    bench.restart_agent();
    let end = bench.run_with(Bench::pass_to_agent);
    assert_eq!(end, failed(true, "it says that the session has ended, as after a restart"));
    assert_eq!((bench.applied, &bench.sent[..]), (1, &[write.clone(), write.clone(), write][..]));
    assert_eq!(bench.write(SETPOINT), WRITTEN);
}

#[test]
fn a_write_after_a_pause_makes_sure_of_its_session() {
    let mut bench = Bench::in_session();
    bench.now += 2 * SECOND;
    bench.restart_agent();
    assert_eq!(bench.write(SETPOINT), WRITTEN);
    assert_eq!(bench.write(SETPOINT), WRITTEN);
    assert_eq!(bench.kinds(), [INITIATION, REQUEST, REQUEST]);

    bench.now += 2 * SECOND;
    bench.submit_write(SETPOINT);
    assert_eq!(bench.run_with(|_, _| Vec::new()), failed(false, ""));
}

#[test]
fn a_write_follows_an_answer_in_its_session_even_if_that_is_due_for_renewal() {
    let mut bench = Bench::in_session();
    let read = bench.send_read();
    let answer = bench.pass_to_agent(&read);
    bench.now += 90 * 60 * SECOND;
    bench.pass_to_client(&answer).unwrap();
    assert_eq!((bench.write(SETPOINT), bench.kinds()), (WRITTEN, vec![REQUEST; 2]));
}

#[test]
fn a_lost_answer_is_given_again_but_no_replay_is_applied() {
    let mut bench = Bench::in_session();
    let write = bench.send_write();
    bench.pass_to_agent(&write);
    assert_eq!(bench.run_with(Bench::pass_to_agent), WRITTEN);
    // The agent's memory of the write is pushed out by others, and then by time.
    for _ in 0..20_000 {
        bench.now += SECOND / 500;
        bench.write(SETPOINT);
    }
    bench.applied = 0;
    for _ in 0..3 {
        bench.pass_to_agent(&write);
        bench.now += 15 * SECOND;
    }
    assert_eq!(bench.applied, 0);
}

#[test]
fn a_write_that_was_held_back_for_a_minute_is_not_applied() {
    for (held, applied) in [(59, 1), (60, 0)] {
        let mut bench = Bench::in_session();
        let write = bench.send_write();
        bench.now += held * SECOND;
        bench.pass_to_agent(&write);
        assert_eq!(bench.applied, applied);
    }
}

#[test]
fn no_byte_of_any_datagram_can_be_changed() {
    let mut bench = Bench::new();
    bench.submit_write(SETPOINT);
    let changed = |datagram: &[u8]| {
        let flip = |at: usize| [&datagram[..at], &[datagram[at] ^ 1], &datagram[at + 1..]].concat();
        let cut = |at: usize| datagram[..at].to_vec();
        (0..datagram.len()).flat_map(|at| [flip(at), cut(at)]).collect::<Vec<_>>()
    };
    let end = bench.run_with(|bench, datagram| {
        for forged in changed(datagram) {
            let reply = bench.pass_to_agent(&forged);
            assert!(matches!(reply[..], [] | [0xF6 | 0xF7, ..]) && reply.len() <= forged.len());
        }
        assert_eq!(bench.applied, 0);
        let reply = bench.pass_to_agent(datagram);
        assert!(changed(&reply).iter().all(|forged| bench.pass_to_client(forged).is_err()));
        reply
    });
    assert_eq!((end, bench.applied), (WRITTEN, 1));
}

#[test]
fn neither_an_old_answer_nor_one_in_clear_completes_a_request() {
    let mut bench = Bench::in_session();
    let first = bench.send_read();
    let mut old = bench.pass_to_agent(&first);
    assert!(bench.pass_to_agent(&first).is_empty());
    bench.pass_to_client(&old).unwrap();

    let second = bench.send_read();
    assert_eq!(bench.pass_to_client(&old), Err(DiscardReason::Unexpected));
    old[1..5].copy_from_slice(&second[1..5]);
    assert_eq!(bench.pass_to_client(&old), Err(DiscardReason::NotAuthentic));
    let number = bench.transactions.by_number.first().unwrap().0.0;
    let clear = format!("{{1.0:A:{number}:1:0:Lo:1}}");
    assert_eq!(bench.pass_to_client(clear.as_bytes()), Err(DiscardReason::NotAuthentic));
}

#[test]
fn no_two_requests_of_a_session_have_one_token() {
    // With random tokens, about ten pairs among so many would collide.
    let (mut bench, mut tokens) = (Bench::in_session(), std::collections::HashSet::new());
    for _ in 0..300_000 {
        bench.submit_read();
        let (&token, &id) = bench.transactions.by_token.iter().next().unwrap();
        assert!(tokens.insert(token) && bench.transactions.withdraw(bench.now, id));
    }
}

#[test]
fn forged_hints_fail_no_request() {
    let mut bench = Bench::in_session();
    bench.settings.retries = 0;
    let write: fn(&mut Bench) = |bench| bench.submit_write(SETPOINT);
    for (submit, expected) in [(Bench::submit_read as fn(&mut Bench), End::Read), (write, WRITTEN)]
    {
        submit(&mut bench);
        let end = bench.run_with(|bench, datagram| {
            for kind in [0xF6, 0xF7] {
                let _ = bench.pass_to_client(&[&[kind], &datagram[1..5]].concat());
            }
            bench.pass_to_agent(datagram)
        });
        assert_eq!(end, expected);
    }
}

#[test]
fn a_device_says_what_is_wrong_with_the_key() {
    let mut bench = Bench::new();
    bench.replace_session("valve");
    assert_eq!(bench.read(), failed(false, "wrong key: it says that it is `pump`, not `valve`"));

    bench.use_key(Some(Key::Fleet(FleetKey::generate().unwrap())));
    let cause = "wrong key: it has one for `pump` from another fleet key";
    assert_eq!(bench.write(SETPOINT), failed(false, cause));

    bench.responder.set_keys(Keys::default());
    assert_eq!(bench.read(), failed(false, "wrong key: it says that it has none"));
    assert!(bench.kinds().iter().all(|&kind| kind == INITIATION));

    bench.restart_agent();
    bench.use_key(None);
    assert_eq!(bench.write(SETPOINT), failed(true, "it needs a key, the one for `pump`"));
    assert_eq!((bench.sent.len(), bench.applied), (1, 0));
}

#[test]
fn keys_change_with_no_failed_request_and_the_old_one_ends() {
    let mut bench = Bench::in_session();
    let (old, new) = (bench.fleet_key.clone(), FleetKey::generate().unwrap());
    bench.responder.set_keys(Bench::keys(&[&old, &new]));
    assert_eq!((bench.read(), bench.kinds()), (End::Read, vec![REQUEST]));
    let under_the_old = bench.send_write();
    bench.transactions.retain(bench.now, |()| false);

    bench.use_key(Some(Key::Fleet(new.clone())));
    assert_eq!(bench.read(), End::Read);
    bench.responder.set_keys(Bench::keys(&[&new]));
    bench.assert_still_in_session();
    bench.pass_to_agent(&under_the_old);
    assert_eq!(bench.applied, 0);
}

#[test]
fn rights_follow_the_key_and_then_the_address() {
    let mut bench = Bench::new();
    bench.source = ([127, 0, 0, 1], 4000).into();
    assert_eq!(bench.write(FED), End::Written(Code::REFUSED));

    bench.use_key(Some(Key::Fleet(bench.fleet_key.read_only())));
    assert_eq!((bench.read(), bench.write(SETPOINT)), (End::Read, End::Written(Code::REFUSED)));

    bench.use_key(Some(Key::Device(bench.fleet_key.device("pump"))));
    bench.rules.writers = Some(vec!["10.0.0.9".parse().unwrap()]);
    bench.restart_agent();
    assert_eq!(bench.write(SETPOINT), End::Written(Code::REFUSED));
    // The client has been told of the refusal, so a replay from an allowed address must fail too.
    bench.source = ([10, 0, 0, 9], 4000).into();
    let refused = bench.sent.pop().unwrap();
    bench.pass_to_agent(&refused);
    assert_eq!(bench.applied, 0);
    assert_eq!(bench.write(SETPOINT), WRITTEN);
}

#[test]
fn a_flood_in_clear_from_the_masters_address_uses_up_nothing_of_its_own() {
    let mut bench = Bench::in_session();
    let hints = (0..2000).filter(|_| !bench.pass_to_agent(b"{1.0:R:1:1:0}").is_empty()).count();
    assert_eq!((hints, bench.read(), bench.kinds()), (1000, End::Read, vec![REQUEST]));
}

#[test]
fn replayed_handshakes_cost_few_key_exchanges_and_keep_no_client_out() {
    let mut bench = Bench::in_session();
    let working = std::mem::replace(&mut bench.transactions, Transactions::new(bench.now, 100, 1));
    let session = bench.session.take();
    for seed in 0..200 {
        bench.replace_session("pump");
        bench.transactions = Transactions::new(bench.now, 100, seed);
        bench.submit_read();
        bench.next_datagram();
    }
    let (recorded, mut responses) = (std::mem::take(&mut bench.sent), Vec::new());
    let mut flood = |bench: &mut Bench| {
        bench.now += SECOND / 2;
        let replies = recorded.iter().map(|initiation| bench.pass_to_agent(initiation));
        responses.extend(replies.filter(|reply| reply[0] == 0xF3));
    };
    (0..20).for_each(|_| flood(&mut bench));

    bench.transactions = Transactions::new(bench.now, 100, 1000);
    bench.replace_session("pump");
    bench.settings.retries = 0;
    bench.submit_read();
    let end = bench.run_with(|bench, datagram| {
        flood(bench);
        bench.pass_to_agent(datagram)
    });
    assert_eq!((end, bench.kinds()), (End::Read, vec![INITIATION, INITIATION, REQUEST]));

    (bench.transactions, bench.session) = (working, session);
    assert_eq!((bench.read(), bench.kinds()), (End::Read, vec![REQUEST]));
    responses.sort();
    responses.dedup();
    assert!((100..=30 + 115).contains(&responses.len()), "{}", responses.len());
    assert!(bench.responder.sessions() <= 64 + 2);
}

#[test]
fn any_number_of_tools_leave_a_master_its_session() {
    let mut bench = Bench::in_session();
    bench.now += 50 * SECOND;
    bench.read();
    bench.run_tools(200, reader);
    bench.assert_still_in_session();
    assert_eq!(bench.responder.sessions(), 64);
}

#[test]
fn handshakes_are_paced_and_a_silent_device_gets_the_same_one_again() {
    let mut bench = Bench::new();
    bench.transactions = Transactions::new(bench.now, 2000, 7);
    bench.settings.retries = 0;
    let sessions = [(); 400].map(|()| Session::new(bench.now, &"pump".into(), &bench.settings));
    let round = |bench: &mut Bench| {
        let start = bench.now;
        for (port, session) in (1..).zip(sessions.clone()) {
            let address = ([10, 0, 0, 1], port).into();
            let target = Target { session, ..target(address, &bench.settings) };
            bench.transactions.submit(start, target, Request::read([SETPOINT]).unwrap(), ());
        }
        let (mut last, mut had_backlog) = (start, false);
        bench.run_with(|bench, _| {
            had_backlog |= bench.transactions.has_handshake_backlog(bench.now);
            last = bench.now;
            Vec::new()
        });
        ((last - start).as_millis(), had_backlog)
    };
    assert_eq!([round(&mut bench), round(&mut bench)], [(199, true), (0, false)]);
    bench.transactions.prune(bench.now + 400 * SECOND);
    bench.transactions.assert_within(0, 0);
}

#[test]
fn a_request_has_all_its_attempts_after_a_handshake_that_lost_some() {
    let mut bench = Bench::new();
    bench.submit_write(SETPOINT);
    let end = bench.run_with(|bench, datagram| match bench.sent.len() % 3 {
        0 => bench.pass_to_agent(datagram),
        _ => Vec::new(),
    });
    assert_eq!((end, bench.sent.len()), (WRITTEN, 6));
}

#[test]
fn a_write_over_the_rate_limit_is_taken_when_it_is_repeated() {
    let mut bench = Bench::in_session();
    (1..1000).for_each(|_| drop(bench.read()));
    bench.sent.clear();
    assert_eq!((bench.write(SETPOINT), bench.sent.len(), bench.applied), (WRITTEN, 2, 1));
}

#[test]
fn tools_do_not_push_out_the_session_of_a_write_that_awaits_its_answer() {
    let mut bench = Bench::in_session();
    let write = bench.send_write();
    bench.pass_to_agent(&write);
    bench.run_tools(70, reader);
    assert_eq!(bench.run_with(Bench::pass_to_agent), WRITTEN);
}

#[test]
fn tools_that_write_leave_a_new_master_its_session() {
    let mut bench = Bench::in_session();
    bench.run_tools(100, writer);
    bench.assert_still_in_session();
}

#[test]
fn a_link_that_is_fast_enough_in_clear_is_so_after_an_outage_or_a_restart() {
    // The timeouts are 1 s and 2 s.
    for round_trip in [500, 1500, 2500, 2900].map(Duration::from_millis) {
        let mut bench = Bench::in_session();
        (bench.settings.retries, bench.settings.timeout) = (1, SECOND);
        bench.submit_read();
        assert_eq!(bench.run_with(|_, _| Vec::new()), failed(true, ""));
        assert_eq!(bench.slow_read(round_trip), End::Read, "{round_trip:?}, after the outage");
        bench.restart_agent();
        assert_eq!(bench.slow_read(round_trip), End::Read, "{round_trip:?}, after the restart");
    }
}
