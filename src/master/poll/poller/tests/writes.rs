use tokio::sync::oneshot::{self, Receiver};

use super::*;
use crate::master::WriteOrder;

impl Bench {
    /// Writes `value` to the first entry of device `number`.
    pub(super) fn write(&mut self, number: u16, value: i32) -> Receiver<WriteOutcome> {
        let (name, (done, outcome)) = (format!("d{number}"), oneshot::channel());
        let entry = self.status(&name).layout.list.entries()[0].clone();
        let deadline = self.now.instant + SECOND * 10;
        let order = WriteOrder { entry, value: value.into(), serial: None, deadline, done };
        self.poller.write(self.now, &name, order);
        outcome
    }

    /// With devices that were up, and have just fallen silent.
    fn stalled(count: u16) -> Self {
        let mut bench = Self::new(&integers(1), "", &devices(0..count));
        bench.run(SECOND * 2);
        bench.dead.extend((0..count).map(address));
        bench
    }

    fn times_written(&self, value: usize) -> usize {
        self.written.iter().filter(|(_, text)| *text == value.to_string()).count()
    }
}

fn is_not_sent(outcome: &mut Receiver<WriteOutcome>) -> bool {
    matches!(outcome.try_recv(), Ok(WriteOutcome::NotSent(_)))
}

#[test]
fn writes_to_a_stalled_device_expire_and_starve_no_poll() {
    let mut bench = Bench::stalled(1);
    let mut outcomes: Vec<_> = (0..200).map(|value| bench.write(0, value)).collect();
    assert!(outcomes.drain(32..).all(|mut outcome| is_not_sent(&mut outcome)));
    bench.run(SECOND * 8);
    assert!(matches!(bench.status("d0").health, Health::Down(..)));

    bench.run(SECOND * 6);
    for (value, outcome) in outcomes.iter_mut().enumerate() {
        match outcome.try_recv().unwrap() {
            WriteOutcome::NotSent(_) => assert_eq!(bench.times_written(value), 0),
            WriteOutcome::Unconfirmed(_) => assert_eq!(bench.times_written(value), 3),
            other => panic!("{other:?}"),
        }
    }
    assert_eq!(bench.written.len(), 6);
    bench.dead.clear();
    bench.run(SECOND * 60);
    assert_eq!(bench.written.len(), 6);
}

#[test]
fn a_write_to_a_device_that_is_down_waits_for_a_poll_that_it_starts() {
    let mut bench = Bench::new(&integers(1), "", &(devices([0]) + "interval = '1h'"));
    bench.dead.insert(address(0));
    bench.run(SECOND * 10);
    let mut while_silent = bench.write(0, 1);
    bench.run(SECOND * 2);
    assert!(bench.written.is_empty());
    bench.run(SECOND * 20);
    assert!(matches!(while_silent.try_recv(), Ok(WriteOutcome::Unconfirmed(_))));

    bench.dead.clear();
    let mut once_back = bench.write(0, 2);
    bench.run(SECOND);
    assert_eq!(once_back.try_recv(), Ok(WriteOutcome::Answered(Code::OK)));
    assert_eq!([1, 2].map(|value| bench.times_written(value)), [3, 1]);
}

#[test]
fn writes_are_bounded_over_all_devices() {
    let mut bench = Bench::stalled(300);
    let outcomes: Vec<_> = (0..300).map(|number| bench.write(number, 0)).collect();
    assert_eq!(
        outcomes.into_iter().filter_map(|mut outcome| outcome.try_recv().ok()).count(),
        300 - 256
    );
}

#[test]
fn callers_that_leave_one_after_another_send_a_stalled_device_no_flood() {
    let mut bench = Bench::stalled(1);
    for value in 0..200 {
        let _outcome = bench.write(0, value);
        bench.run(SECOND / 100);
    }
    bench.run(SECOND * 60);
    assert_eq!(bench.written, [(SECOND * 2, "0".to_owned())]);
}

#[test]
fn a_reload_ends_the_writes_whose_meaning_it_changes_and_no_others() {
    let moved = devices([0]).replace("10.0.0.0", "10.0.9.9");
    for (list, settings, fleet, is_kept) in [
        (integers(2), "labels = { site = 'a' }", devices([0, 1]), true),
        (integers(1), "", devices([1]), false),
        (integers(1), "", moved, false),
        (integers(1), "protocol = '1.1'", devices([0]), false),
        (integers(1).replace("v0", "other"), "", devices([0]), false),
    ] {
        let mut bench = Bench::stalled(1);
        let (mut first, mut second) = (bench.write(0, 1), bench.write(0, 2));
        bench.run(SECOND / 10);
        bench.files.write("list.toml", list);
        bench.reload(settings, &fleet);
        bench.dead.clear();
        bench.run(SECOND * 5);
        if is_kept {
            assert!(
                [first, second]
                    .iter_mut()
                    .all(|outcome| matches!(outcome.try_recv(), Ok(WriteOutcome::Answered(_))))
            );
        } else {
            assert!(
                matches!(first.try_recv(), Ok(WriteOutcome::Unconfirmed(_)))
                    && is_not_sent(&mut second)
            );
            assert_eq!(bench.written.len(), 1);
        }
    }
}

#[test]
fn a_write_for_one_serial_is_not_sent_once_its_poll_finds_another() {
    for (found, sent) in [("0:St:A", 1), ("0:St:Z", 0)] {
        let mut bench = Bench::new(&(integers(1) + "access = 'read-write'"), "", &devices([0]));
        bench.replies.insert(1, found);
        let (done, _outcome) = oneshot::channel();
        let order = WriteOrder {
            entry: bench.status("d0").layout.list.entries()[0].clone(),
            value: 1_i32.into(),
            serial: Some("A".to_owned()),
            deadline: bench.now.instant + SECOND * 10,
            done,
        };
        bench.poller.write(bench.now, "d0", order);
        bench.run(SECOND * 2);
        assert_eq!(bench.written.len(), sent, "{found}");
    }
}
