//! What a service manager relies on: a reload's outcome, and priorities in the log.

use crate::support::*;

const ENTRY: &str = "[[entry]]\nindex = 100\nname = 'level'\ntype = 'integer'\n";

#[test]
fn reload_returns_once_the_new_list_is_served_or_fails_with_the_cause() {
    let site = Site::new();
    let agent = site.write("list.toml", "#").agent("list.toml --reload-socket socket");
    site.write("list.toml", format!("{ENTRY}value = 7")).run("marathontp reload socket").ok();
    assert_eq!(agent.read(100), "0:In:7");

    for (list, cause) in [
        (format!("{ENTRY}valeu = 8"), "did you mean `value`"),
        (format!("{ENTRY}access = 'read-write'\npersist = true"), "needs a state directory"),
        (String::new(), "the file is empty"),
    ] {
        site.write("list.toml", list).run("marathontp reload socket").fails(2, &[cause]);
        assert_eq!(agent.read(100), "0:In:7");
    }
}

#[cfg(feature = "master")]
#[test]
fn reload_fails_for_what_only_the_running_master_can_tell() {
    let site = Site::new();
    site.write("list.toml", ENTRY);
    site.write("fleet.toml", "[[device]]\nname = 'a'\naddress = '127.0.0.1:9'\nlist = 'list.toml'");
    let line = "marathontp master fleet.toml --listen 127.0.0.1:0 --reload-socket socket";
    let _master = Master::of(site.spawn(line));
    site.run("marathontp reload socket").ok();
    site.write("list.toml", "#")
        .run("marathontp reload socket")
        .fails(2, &["lost all its entries"]);
}

#[test]
fn only_an_abandoned_reload_socket_is_replaced() {
    let site = Site::new();
    let start = |socket| {
        site.run(&format!("marathontp agent --listen 127.0.0.1:0 --reload-socket {socket}"))
    };
    site.write("notes", "mine");
    start("notes").fails(1, &["cannot listen on notes"]);
    assert_eq!(site.read("notes"), "mine");

    let first = site.agent("--reload-socket socket");
    start("socket").fails(1, &["cannot listen on socket"]);
    assert!(!first.process.stop(Signal::SIGKILL).stderr.contains("reloaded"));
    site.run("marathontp reload socket").fails(1, &["no agent or master answers"]);
    let _second = site.agent("--reload-socket socket");
    site.run("marathontp reload socket").ok();
}

/// Runs the rest of a command line as if its stderr were the journal.
fn under_journal(site: &Site, line: &str) -> Process {
    site.write("journal", "JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec \"$@\"");
    site.spawn(&format!("sh journal {line}"))
}

#[track_caller]
fn assert_lines_are_errors(log: &str) {
    assert!(log.lines().count() > 1 && log.lines().all(|line| line.starts_with("<3>")), "{log}");
}

#[test]
fn each_line_for_the_journal_has_its_priority() {
    let site = Site::new();
    site.write("list.toml", format!("{ENTRY}source = {{ file = 'absent' }}"));
    let agent = under_journal(&site, "marathontp agent list.toml --listen 127.0.0.1:0");
    agent.logged("<6>serving ");
    agent.logged("<4>`level` has no value");
    let before = agent.log().len();
    site.write("list.toml", format!("{ENTRY}valeu = 8"));
    agent.reload();
    agent.logged("help: ");
    assert_lines_are_errors(&agent.log()[before..]);

    for fatal in ["marathontp agent list.toml", "env MARATHONTP_RATE_LIMIT=x marathontp agent"] {
        let ran = under_journal(&site, fatal).finish();
        assert_lines_are_errors(&ran.stderr);
        ran.fails(2, &["error: "]);
    }
}

#[test]
fn a_log_that_goes_elsewhere_than_the_journal_keeps_its_times_and_levels() {
    let site = Site::new();
    let agent = site.spawn("env JOURNAL_STREAM=1:2 marathontp agent --listen 127.0.0.1:0");
    agent.logged("Z  INFO serving ");
}
