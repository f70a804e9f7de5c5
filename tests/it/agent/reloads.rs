use super::WRITABLE;
use crate::support::*;

/// A sink that notes its start in `started`, and takes its value into `file` once `open` exists.
fn gated_sink(file: &str, keys: &str) -> String {
    let script = format!("echo >started; until [ -e open ]; do sleep 0.01; done; cat >>{file}");
    format!("{WRITABLE}\n{keys}\nsink = {{ command = ['sh', '-c', '{script}'], timeout = '1m' }}")
}

/// Writes 1 and 2 to index 100, reloads to `after` while the first is in its sink, and gives the
/// two codes.
fn reload_during_a_write(before: (&str, &str), after: (&str, &str)) -> (Site, Agent, [String; 2]) {
    let site = Site::new();
    site.list(&[(before.0, "byte", before.1)]);
    let agent = site.agent("list.toml --state-dir state");
    let caller = agent.caller();
    caller.send("{1.0:R:1:2:100:1}");
    caller.send("{1.0:R:2:2:100:2}");
    until("the sink", || site.path("started").exists().then_some(()));
    site.list(&[(after.0, "byte", after.1)]);
    agent.process.signal(Signal::SIGHUP);
    agent.process.logged("the reload waits");
    site.write("open", "");
    let codes = [caller.receive(), caller.receive()];
    agent.process.logged("reloaded");
    (site, agent, codes)
}

const FIRST_DONE_SECOND_REFUSED: [&str; 2] = ["{1.0:A:1:2:0}", "{1.0:A:2:2:2}"];

#[test]
fn a_write_that_a_new_sink_overtakes_is_restored_through_it() {
    let [old, new] = ["old", "new"].map(|file| gated_sink(file, "persist = true"));
    let (site, agent, codes) = reload_during_a_write(("a", &old), ("a", &new));
    assert_eq!(codes, FIRST_DONE_SECOND_REFUSED);
    agent.until(100, "0:By:1");
    assert_eq!([site.read("old"), site.read("new")], ["1\n"; 2]);
}

#[test]
fn a_value_that_the_new_sink_never_got_is_not_served() {
    let [old, new] = ["old", "new"].map(|file| gated_sink(file, "value = 0"));
    let (site, agent, codes) = reload_during_a_write(("a", &old), ("a", &new));
    assert_eq!(codes, FIRST_DONE_SECOND_REFUSED);
    assert_eq!([agent.read(100), site.read("old"), site.read("new")], ["1:Nil:0", "1\n", ""]);
}

#[test]
fn a_write_that_a_rename_overtakes_is_stored_only_with_code_0() {
    let sink = gated_sink("seen", "persist = true");
    let (site, agent, codes) = reload_during_a_write(("a", &sink), ("b", &sink));
    assert_eq!(codes, FIRST_DONE_SECOND_REFUSED);
    assert!(site.read("state/values").contains(r#"{"name":"a","type":"By","value":"1"}"#));
    assert_eq!([agent.read(100), site.read("seen")], ["1:Nil:0", "1\n"]);
}

#[test]
fn a_list_that_has_lost_its_entries_changes_nothing_at_any_depth() {
    let site = Site::new();
    let entry = |n| format!("[[entry]]\nindex = {n}\nname = 'e{n}'\ntype = 'byte'\nvalue = {n}");
    let files = [
        ("list.toml", format!("include = ['middle.toml']\n{}", entry(100))),
        ("middle.toml", format!("include = ['inner.toml']\n{}", entry(101))),
        ("inner.toml", entry(102)),
    ];
    for (name, text) in &files {
        site.write(name, text);
    }
    let agent = site.agent("list.toml");
    for (name, text) in &files {
        for emptied in ["[device]\nserial = 'x'", "\n", ""] {
            site.write(name, emptied);
            let line = agent.process.reload();
            assert!(line.contains("not reloaded") && line.contains(name), "{emptied:?}: {line}");
            assert_eq!(agent.read(102), "0:By:102");
        }
        site.write(name, text);
    }
    site.write("list.toml", entry(100));
    assert!(agent.process.reload().contains("(1 entry)"));
    let idle = site.write("list.toml", "[device]").agent("list.toml");
    assert!(idle.process.reload().contains("(0 entries)"));
}
