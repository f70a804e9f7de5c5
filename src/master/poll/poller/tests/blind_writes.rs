//! Writes to a device that has never answered a poll, and so may have a catalog.

use super::agent::longs;
use super::*;

const V0: &str = "v0&access=read-write";
const OTHER: &str = "other&access=read-write";
const ONE_POLL: usize = 3;

/// A device with `records` for a catalog, or a plain one without. It misses `lost_reads`.
fn unknown(records: &[&str], lost_reads: usize) -> Bench {
    let mut bench = Bench::new(&integers(1), "", &(devices([0]) + "interval = '1h'"));
    if !records.is_empty() {
        bench.serve(0, &longs(records));
    }
    bench.lost_reads = lost_reads;
    bench
}

#[test]
fn one_is_done_only_once_a_poll_has_shown_that_the_index_was_right() {
    for (records, lost_reads, is_done) in [
        (&[][..], ONE_POLL, true),
        (&[V0, OTHER], ONE_POLL, true),
        (&[OTHER, V0], ONE_POLL, false),
        (&[V0, OTHER], 2 * ONE_POLL, false),
    ] {
        let mut bench = unknown(records, lost_reads);
        let mut outcome = bench.write(0, 1);
        bench.run(SECOND * 20);
        match outcome.try_recv().unwrap() {
            WriteOutcome::Answered(Code::OK) if is_done => {}
            WriteOutcome::Unconfirmed(_) if !is_done => {}
            other => panic!("{records:?}, {lost_reads} lost: {other:?}"),
        }
        assert_eq!(bench.count(Command::Write), 1);
    }
}

#[test]
fn those_behind_one_that_was_answered_wait_for_that_poll() {
    let mut bench = unknown(&[OTHER, V0], ONE_POLL);
    let [_first, mut second] = [1, 2].map(|value| bench.write(0, value));
    bench.run(SECOND * 20);
    assert_eq!(second.try_recv(), Ok(WriteOutcome::Answered(Code::OK)));
    assert_eq!(bench.agent(0).written, ["other", "v0"]);
}

#[test]
fn one_that_went_to_another_entry_names_it() {
    let mut bench = unknown(&[OTHER, V0], ONE_POLL);
    let mut outcome = bench.write(0, 1);
    bench.run(SECOND * 20);
    let reason = "the value went to index 100, where the device has `other`";
    assert_eq!(outcome.try_recv(), Ok(WriteOutcome::Unconfirmed(reason.to_owned())));
}

#[test]
fn none_is_verified_by_another_device_or_without_a_look_for_the_mark() {
    let moved = devices([0]).replace("10.0.0.0", "10.0.0.1");
    for (settings, fleet) in [("", moved), ("catalog = false", devices([0]))] {
        let mut bench = unknown(&[OTHER, V0], usize::MAX);
        let mut outcome = bench.write(0, 1);
        while bench.count(Command::Write) == 0 {
            bench.run(SECOND / 10);
        }
        bench.lost_reads = 0;
        bench.reload(settings, &(fleet + "interval = '1h'"));
        bench.run(SECOND * 20);
        assert!(matches!(outcome.try_recv(), Ok(WriteOutcome::Unconfirmed(_))), "{settings}");
    }
}

#[test]
fn only_polls_that_looked_for_the_mark_spare_one_its_check() {
    for (records, settings, is_done) in
        [(&[OTHER, V0][..], "catalog = false", false), (&[], "retries = 1", true)]
    {
        let mut bench = unknown(records, 0);
        bench.reload(settings, &devices([0]));
        bench.run(SECOND * 2);
        bench.lost_reads = usize::MAX;
        bench.reload("", &devices([0]));
        let mut outcome = bench.write(0, 1);
        bench.run(SECOND * 30);
        assert_eq!(outcome.try_recv().unwrap() == WriteOutcome::Answered(Code::OK), is_done);
    }
}

#[test]
fn one_whose_answer_comes_after_a_poll_is_done() {
    let mut bench = unknown(&[V0, OTHER], usize::MAX);
    bench.reload("in-flight = 2\ntimeout = '3s'\nretries = 0", &devices([0]));
    bench.held_back = Some(Vec::new());
    let mut outcome = bench.write(0, 1);
    while bench.count(Command::Write) == 0 {
        bench.run(SECOND / 10);
    }
    bench.lost_reads = 0;
    let late = bench.held_back.take().unwrap();
    bench.run(SECOND * 2);
    assert_eq!(bench.shown(0), ["v0 100"]);
    late.iter().for_each(|answer| bench.deliver(address(0), answer));
    assert_eq!(outcome.try_recv(), Ok(WriteOutcome::Answered(Code::OK)));
}
