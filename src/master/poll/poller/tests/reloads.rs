//! What a device keeps when a reload changes it.

use super::agent::longs;
use super::*;

/// A device that has the list's `v0` at another index, and another entry at the list's.
fn renumbered() -> Bench {
    let records = longs(&["other&access=read-write", "v0&access=read-write"]);
    Bench::with_list_and_catalogs(&integers(1), "", &[&records])
}

#[track_caller]
fn assert_write_is_not_sent(bench: &mut Bench) {
    let mut outcome = bench.write(0, 1);
    bench.run(SECOND * 20);
    assert!(matches!(outcome.try_recv(), Ok(WriteOutcome::NotSent(_))));
    assert_eq!(bench.count(Command::Write), 0);
}

#[test]
fn a_device_with_a_catalog_is_not_written_by_index_at_a_new_address() {
    let mut bench = renumbered();
    bench.run(SECOND * 2);
    bench.dead.insert(address(1));
    bench.reload("", &devices([0]).replace("10.0.0.0", "10.0.0.1"));
    assert_write_is_not_sent(&mut bench);

    bench.dead.clear();
    bench.run(SECOND * 10);
    assert_eq!(bench.shown(0), ["v0 100"], "a plain device may stand there");
}

#[test]
fn a_mark_from_a_failed_poll_outlives_a_change_of_settings() {
    let mut bench = renumbered();
    bench.agent(0).ignores_extension = true;
    bench.run(SECOND * 2);
    bench.dead.insert(address(0));
    bench.reload("retries = 1", &devices([0]));
    assert_write_is_not_sent(&mut bench);
}

#[test]
fn changes_that_keep_ending_its_polls_keep_no_dead_device_up() {
    let mut bench = Bench::new(&integers(1), "", &devices([0]));
    bench.run(SECOND * 2);
    bench.dead.insert(address(0));
    for retries in 3..9 {
        bench.reload(&format!("retries = {retries}"), &devices([0]));
        assert_eq!(bench.shown(0).len(), usize::from(retries < 6), "{retries}");
        bench.run(SECOND);
    }
    assert_eq!(bench.status("d0").health, Health::Unknown);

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
    bench.run(SECOND * 2);
    assert_eq!((&bench.status("d0").health, bench.shown(0)), (&Health::Unknown, vec![]));
}

#[cfg(feature = "keys")]
#[test]
fn a_keyed_device_is_not_written_before_it_has_answered() {
    use crate::master::catalog::Withheld;
    use crate::secure::{FleetKey, Key};

    let mut bench = renumbered();
    bench.files.write("fleet.key", Key::Fleet(FleetKey::generate().unwrap()).to_text());
    bench.reload("key-file = 'fleet.key'", &devices([0]));
    let mut outcome = bench.write(0, 1);
    bench.run(SECOND * 20);
    assert_eq!(outcome.try_recv(), Ok(WriteOutcome::NotSent(Withheld::NoCatalog.to_string())));
}
