use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::support::*;

const KEPT: &str = "access = 'read-write'\npersist = true\nvalue = 0";
const START: &str = "list.toml --state-dir state";

#[test]
fn kill_9_at_any_moment_loses_no_acknowledged_value() {
    let site = Site::new();
    site.list(&[("a", "long", KEPT)]);
    let (mut random, mut sent, mut acknowledged) = (fastrand::Rng::with_seed(9), 0, 0);
    for _ in 0..200 {
        let agent = site.agent(START);
        let restored =
            until("the restore", || agent.read(100).strip_prefix("0:Lo:")?.parse::<u32>().ok());
        assert!((acknowledged..=sent).contains(&restored), "{restored} after {acknowledged}");

        let caller = agent.caller();
        let first = sent + 1;
        sent += 4;
        (first..=sent).for_each(|value| caller.send(&format!("{{1.0:R:{value}:2:100:{value}}}")));
        // However slow the disk, the kill falls among the writes.
        let mut answers: Vec<_> = (0..random.u8(0..4)).map(|_| caller.receive()).collect();
        std::thread::sleep(Duration::from_micros(random.u64(0..1500)));
        agent.process.stop(Signal::SIGKILL);
        answers.extend(std::iter::from_fn(|| caller.waiting()));
        for (value, answer) in (first..).zip(answers) {
            assert_eq!(answer, format!("{{1.0:A:{value}:2:0}}"));
            acknowledged = value;
        }
    }
    assert!(acknowledged > 700);
    assert!(std::fs::read_dir(site.path("state")).unwrap().count() <= 3, "no litter piles up");
}

#[test]
fn a_value_is_restored_through_its_sink_and_not_stored_twice() {
    let site = Site::new();
    site.write("pwm", "").list(&[("a", "byte", &format!("{KEPT}\nsink = {{ file = 'pwm' }}"))]);
    let agent = site.agent(START);
    let stored = || {
        site.path("state/values").metadata().map(|file| (file.ino(), file.mtime_nsec())).unwrap()
    };
    let (first, file) = (agent.write(100, 7), stored());
    assert_eq!([first, agent.write(100, 7)], ["0", "0"]);
    site.run(&format!("marathontp agent {START} --listen 127.0.0.1:0"))
        .fails(1, &["state", "another agent"]);

    drop(agent);
    site.write("pwm", "").agent(START).until(100, "0:By:7");
    assert_eq!((site.read("pwm"), stored()), ("7\n".to_owned(), file));
}

#[test]
fn a_state_file_of_format_1_opens() {
    let site = Site::new();
    std::fs::create_dir(site.path("state")).unwrap();
    site.write("state/values", "marathontp-state 1\n{101:setpoint:Si:21.5}\ncrc32 b79de230\n");
    site.list(&[("a", "byte", ""), ("setpoint", "single", KEPT)])
        .agent(START)
        .until(101, "0:Si:21.5");
}

#[test]
fn what_cannot_be_restored_is_reported_and_kept() {
    let site = Site::new();
    site.list(&[("a", "short", KEPT)]).agent(START).write(100, 300);
    let agent = site.list(&[("a", "byte", KEPT)]).agent(START);
    agent.process.logged("`a` is not restored");
    assert_eq!(agent.read(100), "0:By:0");
    drop(agent);

    let damaged = site.read("state/values").replace("300", "301");
    let agent = site.write("state/values", &damaged).agent(START);
    let kept_as = agent.process.logged("it is kept as ");
    assert_eq!([agent.write(100, 1), site.read(&kept_as)], ["0".to_owned(), damaged]);
}

#[test]
fn persist_needs_a_state_directory() {
    Site::new()
        .run("marathontp agent weather-station --listen 127.0.0.1:0")
        .fails(2, &["--state-dir"]);
}
