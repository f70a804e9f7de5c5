//! What a device keeps when a reload changes it.

use super::agent::longs;
use super::*;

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
