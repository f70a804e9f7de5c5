//! Tests how the master matches its configured entries to those that a device reports, and which
//! values and counters survive when a reload changes the device's address or entries.

use super::agent::longs;
use super::*;

/// The entries after the first poll, and whether the list is reported to disagree with the device.
fn first_poll(list: &str, records: &[&str]) -> (String, bool) {
    let mut bench = Bench::with_list_and_catalogs(list, "", &[&longs(records)]);
    bench.run(SECOND / 10);
    (bench.shown(0).join(", "), bench.status("d0").disagreement().is_some())
}

#[test]
fn with_a_catalog_entries_are_found_by_name_and_never_by_index() {
    let (plain, meters) = (integers(2), integers(2) + "unit = 'meters'\n");
    let optional = meters.clone() + "optional = true";
    let bare_optional = plain.clone() + "optional = true";
    let states = plain.clone() + "states = { 0 = 'off', 1 = 'on' }";
    let for_pump = plain.clone() + "[device]\nidentifier = 'pump'";
    for (list, records, shown, disagrees) in [
        (&plain, &["v0", "v1", "more"][..], "v0 100, v1 101", false),
        (&plain, &["v1", "v0"], "v0 101, v1 100", true),
        (&plain, &["v0", "renamed"], "v0 100, v1 mismatch", true),
        (&plain, &["v0"], "v0 100, v1 not_found", true),
        (&plain, &["v1"], "v0 mismatch, v1 100", true),
        (&plain, &["v0", "v1&kind=counter"], "v0 100, v1 101", true),
        (&meters, &["v0", "v1"], "v0 100, v1 101", true),
        (&meters, &["v0", "other"], "v0 100, v1 mismatch", true),
        (&meters, &["v0", "v1&unit=feet"], "v0 100, v1 mismatch", true),
        (&optional, &["v0"], "v0 100, v1 -", false),
        (&optional, &["v0", "other"], "v0 100, v1 -", false),
        (&optional, &["v0", "v1&unit=feet"], "v0 100, v1 mismatch", true),
        (&bare_optional, &["v0", "other"], "v0 100, v1 -", false),
        (&plain, &["v0", "row&label.disk=a"], "v0 100, v1 mismatch", true),
        (&plain, &["v0", "other", "v1&label.n=1"], "v0 100, v1 mismatch", true),
        (&states, &["v0", "v1&state.1=on&state.2=failed"], "v0 100, v1 101", false),
        (&states, &["v0", "v1&state.0=off&state.1=fault"], "v0 100, v1 mismatch", true),
        (&states, &["v0", "v1&state.0=on&state.1=off"], "v0 100, v1 mismatch", true),
        (&for_pump, &["v0", "v1"], "v0 mismatch, v1 mismatch", true),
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
fn a_plain_device_with_another_identifier_has_no_values_from_its_next_poll_on() {
    let list = integers(1) + "[device]\nidentifier = 'pump'";
    let mut bench = Bench::new(&list, "statistics-interval = '1h'", &devices([0]));
    for (identifier, shown) in [
        ("0:St:pump", "v0 100"),
        ("0:St:vane", "v0 mismatch"),
        ("1:Nil:0", "v0 100"),
        ("0:St:a:b", "v0 mismatch"),
    ] {
        bench.replies.insert(2, identifier);
        bench.run(SECOND);
        assert_eq!(bench.shown(0), [shown], "{identifier}");
        assert_eq!(bench.status("d0").disagreement().is_some(), shown.ends_with("mismatch"));
    }
}

#[test]
fn a_device_at_a_new_address_keeps_its_id_and_counters_and_nothing_else() {
    let mut bench = Bench::with_list_and_catalogs(&integers(1), "", &[&longs(&["other", "v0"])]);
    bench.run(SECOND * 2);
    let (id, polls) = (bench.id("d0"), bench.status("d0").counts.polls);
    bench.reload("", &devices([0]).replace("10.0.0.0", "10.0.0.1"));
    assert_eq!(
        (bench.id("d0"), bench.status("d0").counts.polls, bench.shown(0)),
        (id, polls, vec![])
    );
    bench.run(SECOND);
    assert_eq!(bench.shown(0), ["v0 100"], "a plain device may stand there");
}

#[test]
fn a_new_list_takes_no_value_that_was_read_as_something_else() {
    let mut bench = Bench::new(&integers(3), "", &devices([0]));
    bench.run(SECOND);
    let swapped = integers(3).replace("v0", "_").replace("v1", "v0").replace('_', "v1");
    bench.files.write("list.toml", &swapped);
    bench.reload("", &devices([0]));
    assert_eq!(bench.shown(0), ["v1 not_reported", "v0 not_reported", "v2 102"]);

    bench.files.write("list.toml", swapped + "[device]\nidentifier = 'pump'");
    bench.reload("", &devices([0]));
    assert_eq!(bench.shown(0)[2], "v2 mismatch");
}

#[test]
fn changes_that_keep_ending_its_polls_keep_no_dead_device_up() {
    let mut bench = Bench::new(&integers(1), "", &devices([0]));
    bench.run(SECOND * 2);
    bench.dead.insert(address(0));
    for retries in 3..9 {
        bench.reload(&format!("retries = {retries}"), &devices([0]));
        bench.run(SECOND);
    }
    assert_eq!((&bench.status("d0").health, bench.shown(0)), (&Health::Overdue, vec![]));

    bench.dead.clear();
    bench.run(SECOND * 2);
    assert_eq!(bench.shown(0), ["v0 100"]);
}

#[test]
fn a_changed_device_whose_poll_takes_long_loses_its_values() {
    let mut bench = Bench::new(&integers(1), "", &devices([0]));
    bench.run(SECOND * 2);
    bench.dead.insert(address(0));
    bench.reload("timeout = '1m'", &devices([0]));
    bench.run(SECOND * 2);
    assert_eq!(bench.shown(0), ["v0 100"]);
    bench.run(SECOND * 4);
    assert_eq!((&bench.status("d0").health, bench.shown(0)), (&Health::Overdue, vec![]));
}
