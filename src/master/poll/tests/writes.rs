//! Writes to polled devices.

use tokio::sync::oneshot::{self, Receiver};

use super::agent::longs;
use super::*;
use crate::master::WriteOrder;

const V0: &str = "v0&access=read-write";
const OTHER: &str = "other&access=read-write";
const DONE: WriteOutcome = WriteOutcome::Answered(Code::OK);

impl Bench {
    /// Writes `value` to the first entry of device `number`.
    pub(super) fn write(&mut self, number: u16, value: i32) -> Receiver<WriteOutcome> {
        self.write_for(number, value, None)
    }

    pub(super) fn write_for(
        &mut self,
        number: u16,
        value: i32,
        instance: Option<Instance>,
    ) -> Receiver<WriteOutcome> {
        let (name, (done, outcome)) = (format!("d{number}"), oneshot::channel());
        let fleet_state = self.poller.readings.fleet_state();
        let order = WriteOrder {
            entry: self.status(&name).layout.list.entries()[0].clone(),
            value: value.into(),
            endpoint: fleet_state.device(fleet_state.find(&name).unwrap()).endpoint.clone(),
            instance,
            deadline: self.now.instant + SECOND * 10,
            done,
        };
        self.poller.write(self.now, self.id(&name), Box::new(order));
        outcome
    }

    /// A bench with `count` devices that were up and have just stopped answering.
    fn stalled(settings: &str, count: u16) -> Self {
        let mut bench = Self::new(&integers(1), settings, &devices(0..count));
        bench.run(SECOND * 2);
        bench.dead.extend((0..count).map(address));
        bench
    }

    /// A bench whose list has the entry `v0`, and one agent with `records`, already polled once.
    fn with_agent(records: &[&str]) -> Self {
        let mut bench = Self::new(&integers(1), "", &(devices([0]) + "interval = '1h'"));
        bench.serve(0, &longs(records));
        bench.run(SECOND);
        bench
    }

    /// Lets the device answer the write's check, and does `change` before the write arrives.
    fn after_check(&mut self, change: impl FnOnce(&mut Self)) {
        self.held_back = Some(Vec::new());
        self.run(SECOND / 100);
        let answers = self.held_back.take().unwrap();
        self.deliver(address(0), &answers[0]);
        change(self);
    }

    fn outcome(&mut self, mut outcome: Receiver<WriteOutcome>) -> WriteOutcome {
        self.run(SECOND * 20);
        outcome.try_recv().unwrap()
    }
}

#[track_caller]
pub(super) fn assert_not_sent(outcome: WriteOutcome, cause: &str) {
    assert!(
        matches!(&outcome, WriteOutcome::NotSent(reason) if reason.contains(cause)),
        "{outcome:?}"
    );
}

#[test]
fn nothing_is_written_to_a_device_that_has_not_shown_what_it_is() {
    let mut bench = Bench::new(&integers(1), "", &(devices([0]) + "interval = '1h'"));
    bench.serve(0, &longs(&[OTHER, V0]));
    bench.lost_reads = 6;
    let while_silent = bench.write(0, 1);
    assert_not_sent(bench.outcome(while_silent), "");
    assert_eq!(bench.count(Command::Write), 0);

    let once_back = bench.write(0, 2);
    assert_eq!(bench.outcome(once_back), DONE);
    assert_eq!(
        (bench.shown(0), &bench.agent(0).written),
        (vec!["v0 101".into()], &vec!["v0".into()])
    );
}

#[test]
fn with_the_catalog_turned_off_a_write_leaves_at_once_and_only_once() {
    let mut bench = Bench::new(&integers(1), "catalog = false", &devices([0]));
    bench.dead.insert(address(0));
    let outcome = bench.write(0, 1);
    assert!(matches!(bench.outcome(outcome), WriteOutcome::Unconfirmed(_)));
    assert_eq!(bench.written, [(Duration::ZERO, "1".to_owned())]);
}

#[test]
fn a_write_follows_an_entry_that_has_moved_since_the_last_poll() {
    let mut bench = Bench::with_agent(&[V0, OTHER]);
    bench.serve(0, &longs(&[OTHER, V0]));
    let outcome = bench.write(0, 1);
    assert_eq!((bench.outcome(outcome), &bench.agent(0).written), (DONE, &vec!["v0".into()]));

    bench.serve(0, &longs(&[OTHER]));
    let outcome = bench.write(0, 2);
    assert_not_sent(bench.outcome(outcome), "something else in its place");
}

#[test]
fn the_device_refuses_a_write_whose_entry_or_state_moves_on_its_way() {
    let with_states = |states| format!("{V0}&{states}");
    let (before, after) =
        (with_states("state.0=off&state.1=on"), with_states("state.0=on&state.1=off"));
    for moved in [&[OTHER, &before][..], &[&after]] {
        let mut bench = Bench::with_agent(&[&before]);
        let outcome = bench.write(0, 1);
        bench.after_check(|bench| bench.reload_agent(0, &longs(moved)));
        assert_eq!(bench.outcome(outcome), WriteOutcome::Answered(Code::REFUSED));
        assert!(bench.agent(0).written.is_empty());
    }
}

#[test]
fn a_write_whose_answer_is_lost_is_repeated_but_no_later_run_takes_it() {
    for restarts in [false, true] {
        let mut bench = Bench::with_agent(&[V0]);
        let outcome = bench.write(0, 1);
        bench.after_check(|bench| _ = bench.dead.insert(address(0)));
        bench.run(SECOND / 10);
        assert_eq!(std::mem::take(&mut bench.agent(0).written), ["v0"]);
        bench.dead.clear();
        if restarts {
            bench.serve(0, &longs(&[V0]));
        }
        let outcome = bench.outcome(outcome);
        assert!(if restarts {
            matches!(outcome, WriteOutcome::Unconfirmed(_))
        } else {
            outcome == DONE
        });
        assert!(bench.agent(0).written.is_empty());
    }
}

#[test]
fn a_twin_that_took_a_devices_place_between_two_polls_gets_no_write_that_was_meant_for_that() {
    for settings in ["", "catalog = false"] {
        let mut bench = Bench::with_agent(&[V0]);
        bench.reload(settings, &(devices([0]) + "interval = '1h'"));
        bench.run(SECOND);
        bench.agent(0).serial = "2";
        let outcome = bench.write_for(0, 1, Some(Instance::Serial("1".into())));
        assert_not_sent(bench.outcome(outcome), "the device has changed");
        assert_eq!((bench.count(Command::Write), &*bench.status("d0").identity.serial), (0, "2"));

        let outcome = bench.write_for(0, 1, Some(Instance::Serial("2".into())));
        assert_eq!(bench.outcome(outcome), DONE);
    }
}

#[test]
fn a_device_with_another_identifier_takes_no_write() {
    let list = integers(1) + "[device]\nidentifier = 'pump'";
    let mut bench = Bench::new(&list, "", &(devices([0]) + "interval = '1h'"));
    bench.replies.insert(2, "0:St:pump");
    bench.run(SECOND);
    for identifier in ["0:St:vane", "0:St:a:b"] {
        bench.replies.insert(2, identifier);
        let outcome = bench.write(0, 1);
        assert_not_sent(bench.outcome(outcome), "something else in its place");
    }
    assert!(bench.written.is_empty());
}

#[test]
fn a_plain_device_is_asked_before_a_write_only_for_what_its_polls_ask() {
    let mut bench = Bench::new(&integers(1), "", &devices([0]));
    let outcome = bench.write(0, 1);
    assert_eq!((bench.outcome(outcome), bench.times(address(0), 99)), (DONE, vec![]));
}

#[test]
fn a_write_to_a_device_whose_catalog_is_refused_is_not_sent() {
    let mut bench =
        Bench::with_list_and_catalogs(&integers(1), "[catalogs]\nmax-bytes = 9", &[&longs(&[V0])]);
    let outcome = bench.write(0, 1);
    assert_not_sent(bench.outcome(outcome), "limit of 9 bytes");
}

#[test]
fn what_a_device_showed_before_the_master_stood_still_lets_no_write_go() {
    let mut bench = Bench::with_agent(&[V0]);
    let outcome = bench.write_for(0, 1, Some(Instance::Serial("1".into())));
    bench.after_check(|bench| bench.now.instant += SECOND * 5);
    bench.agent(0).serial = "2";
    assert_not_sent(bench.outcome(outcome), "the device has changed");
}

#[test]
fn writes_to_a_stalled_device_expire_and_starve_no_poll() {
    let mut bench = Bench::stalled("", 1);
    let mut outcomes: Vec<_> = (0..200).map(|value| bench.write(0, value)).collect();
    outcomes
        .drain(32..)
        .for_each(|mut outcome| assert_not_sent(outcome.try_recv().unwrap(), "32 writes"));
    bench.run(SECOND * 8);
    assert!(matches!(bench.status("d0").health, Health::Down(..)));

    bench.run(SECOND * 3);
    assert_not_sent(outcomes.remove(0).try_recv().unwrap(), "no answer from");
    outcomes.into_iter().for_each(|mut outcome| assert_not_sent(outcome.try_recv().unwrap(), ""));
    bench.dead.clear();
    bench.run(SECOND * 60);
    assert!(bench.written.is_empty());
}

#[test]
fn writes_are_bounded_over_all_devices() {
    let mut bench = Bench::stalled("", 300);
    let outcomes: Vec<_> = (0..300).map(|number| bench.write(number, 0)).collect();
    assert_eq!(
        outcomes.into_iter().filter_map(|mut outcome| outcome.try_recv().ok()).count(),
        300 - 256
    );
}

#[test]
fn callers_that_leave_one_after_another_send_a_stalled_device_no_flood() {
    for settings in ["", "catalog = false"] {
        let mut bench = Bench::stalled(settings, 1);
        bench.commands.clear();
        for value in 0..200 {
            let _outcome = bench.write(0, value);
            bench.run(SECOND / 100);
        }
        assert!(bench.commands.len() <= 3, "{:?}", bench.commands);
        bench.dead.clear();
        bench.run(SECOND * 60);
        assert_eq!(bench.written.len(), usize::from(!settings.is_empty()));
    }
}

#[test]
fn a_reload_ends_the_writes_whose_meaning_it_changes_and_no_others() {
    let moved = devices([0]).replace("10.0.0.0", "10.0.9.9");
    for (list, settings, fleet, cause) in [
        (integers(2), "labels = { site = 'a' }", devices([0, 1]), None),
        (integers(1), "", devices([1]), Some("left the fleet")),
        (integers(1), "", moved, Some("the device has changed")),
        (integers(1).replace("v0", "other"), "", devices([0]), Some("the entry has changed")),
        (integers(1) + "unit = 'psi'", "", devices([0]), Some("the entry has changed")),
    ] {
        let mut bench = Bench::new(&integers(1), "", &(devices([0]) + "interval = '1h'"));
        bench.run(SECOND);
        let (first, mut second) = (bench.write(0, 1), bench.write(0, 2));
        bench.after_check(|bench| _ = bench.dead.insert(address(0)));
        bench.run(SECOND / 10);
        bench.files.write("list.toml", list);
        bench.reload(settings, &fleet);
        bench.dead.clear();
        assert!(matches!(bench.outcome(first), WriteOutcome::Unconfirmed(_)));
        match cause {
            Some(cause) => assert_not_sent(second.try_recv().unwrap(), cause),
            None => assert_eq!(second.try_recv(), Ok(DONE)),
        }
        assert_eq!(bench.written.len(), 1 + usize::from(cause.is_none()));
    }
}
