//! A fleet's list against a device's catalog.

use super::agent::longs;
use super::*;

/// What the first poll shows, and whether the list is said to disagree.
fn first_poll(list: &str, records: &[&str]) -> (String, bool) {
    let mut bench = Bench::with_list_and_catalogs(list, "", &[&longs(records)]);
    bench.run(SECOND / 10);
    (bench.shown(0).join(", "), bench.status("d0").disagreement().is_some())
}

#[test]
fn entries_are_found_by_name_and_else_by_index_unless_something_else_is_there() {
    let (plain, meters) = (integers(2), integers(2) + "unit = 'meters'\n");
    let optional = meters.clone() + "optional = true";
    let bare_optional = plain.clone() + "optional = true";
    let states = plain.clone() + "states = { 0 = 'off', 1 = 'on' }";
    let for_pump = plain.clone() + "[device]\nidentifier = 'pump'";
    for (list, records, shown, disagrees) in [
        (&plain, &["v0", "v1", "more"][..], "v0 100, v1 101", false),
        (&plain, &["v1", "v0"], "v0 101, v1 100", true),
        (&plain, &["v0", "renamed"], "v0 100, v1 101", true),
        (&plain, &["v0"], "v0 100, v1 not_found", true),
        (&plain, &["v1"], "v0 mismatch, v1 100", true),
        (&plain, &["v0", "v1&kind=counter"], "v0 100, v1 101", true),
        (&plain, &["v0", "renamed&unit=feet"], "v0 100, v1 101", true),
        (&meters, &["v0", "v1"], "v0 100, v1 101", true),
        (&meters, &["v0", "other"], "v0 100, v1 mismatch", true),
        (&meters, &["v0", "v1&unit=feet"], "v0 100, v1 mismatch", true),
        (&optional, &["v0"], "v0 100, v1 -", false),
        (&optional, &["v0", "other"], "v0 100, v1 -", false),
        (&optional, &["v0", "v1&unit=feet"], "v0 100, v1 mismatch", true),
        (&bare_optional, &["v0", "other"], "v0 100, v1 -", false),
        (&plain, &["v0", "row&label.disk=a"], "v0 100, v1 mismatch", true),
        (&plain, &["v0", "other", "v1&label.n=1"], "v0 100, v1 mismatch", true),
        (&states, &["v0", "v1&state.0=stopped&state.1=on"], "v0 100, v1 101", false),
        (&states, &["v0", "v1&state.0=on&state.1=off"], "v0 100, v1 mismatch", true),
        (&for_pump, &["v0", "renamed"], "v0 100, v1 mismatch", true),
        (&for_pump, &["v0", "v1"], "v0 100, v1 101", true),
    ] {
        assert_eq!(first_poll(list, records), (shown.to_owned(), disagrees), "{list} {records:?}");
    }
}

#[test]
fn an_entry_with_rows_takes_the_rows_of_its_name() {
    let list = "[[entry]]\nindex = 500\nname = 'rx'\ntype = 'long'\nlabels = { if = 'a' }\n\
                [[entry]]\nindex = 600\nrows = 4\nname = 'tx'\ntype = 'long'\n\
                source = { file = '/{if}' }\nexclude = { if = 'lo' }";
    let records =
        ["rx&label.if=b", "rx&label.if=a", "tx&label.if=lo", "tx&label.if=b", "tx&label.if=a"];
    let shown = "tx{if=b} 103, tx{if=a} 104, rx{if=a} 101";
    assert_eq!(first_poll(list, &records), (shown.to_owned(), false));
}

#[test]
fn another_identifier_on_a_plain_device_is_a_disagreement_and_costs_no_value() {
    for (identifier, disagrees) in [("0:St:pump", false), ("0:St:vane", true), ("1:Nil:0", false)] {
        let list = integers(1) + "[device]\nidentifier = 'pump'";
        let mut bench = Bench::new(&list, "", &devices([0]));
        bench.replies.insert(2, identifier);
        bench.run(SECOND);
        assert_eq!(bench.status("d0").disagreement().is_some(), disagrees);
        assert_eq!(bench.shown(0), ["v0 100"]);
    }
}

#[test]
fn a_write_waits_for_the_mark_and_then_goes_to_the_entry_of_its_name() {
    let [v0, other] = ["v0", "other"].map(|name| format!("{name}&access=read-write"));
    let mut bench = Bench::with_list_and_catalogs(&integers(1), "", &[&longs(&[&other, &v0])]);
    let mut before_first_poll = bench.write(0, 1);
    bench.run(SECOND * 2);
    assert_eq!(before_first_poll.try_recv(), Ok(WriteOutcome::Answered(Code::OK)));
    assert_eq!(bench.agent(0).written, ["v0"]);

    bench.serve(0, &longs(&[&v0, &other]));
    let mut before_next_poll = bench.write(0, 2);
    bench.run(SECOND * 2);
    assert_eq!(before_next_poll.try_recv(), Ok(WriteOutcome::Answered(Code::REFUSED)));

    bench.serve(0, &longs(&[&other]).replace("=100", "=101"));
    bench.run(SECOND * 2);
    assert!(matches!(bench.write(0, 3).try_recv(), Ok(WriteOutcome::NotSent(_))));
    assert!(bench.agent(0).written.is_empty());
}

#[test]
fn a_write_is_refused_once_its_state_has_another_number() {
    let pump = |states| longs(&[&format!("v0&access=read-write&{states}")]);
    let mut bench =
        Bench::with_list_and_catalogs(&integers(1), "", &[&pump("state.0=off&state.1=on")]);
    bench.run(SECOND * 2);
    for (states, code) in
        [("state.0=off&state.1=on", Code::OK), ("state.0=on&state.1=off", Code::REFUSED)]
    {
        bench.serve(0, &pump(states));
        let mut outcome = bench.write(0, 0);
        bench.run(SECOND * 2);
        assert_eq!(outcome.try_recv(), Ok(WriteOutcome::Answered(code)));
    }
}
