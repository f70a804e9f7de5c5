//! Exchange lists, the state file and the agent's series.

use marathontp::list::{Entry, ExchangeList};

use super::{data, series};
use crate::support::*;

/// Plays a file with a sender, a request and its answer on each line.
fn replay(file: &str, agent: &Agent) {
    for line in data::lines(file) {
        let line = line.replace("\\n", "\n");
        let (sender, exchange) = line.split_once(' ').unwrap();
        let (request, answer) = exchange.split_once(" -> ").unwrap();
        let ask = || Caller::new(sender, agent.address).ask(request);
        // Sources are read, and values restored, while the agent already answers.
        if request.split(':').nth(3) == Some("1") {
            let missing = |answer: &str| answer.matches(":Nil:").count();
            until(answer, || (missing(&ask()) <= missing(answer)).then_some(()));
        }
        assert_eq!(ask(), answer, "{file}: {request} from {sender}");
    }
}

#[test]
fn a_list_with_every_key_means_the_same_and_the_agent_keeps_its_series() {
    let site = data::site(BINARY);
    let variables = "MARATHONTP_LIST=list.toml MARATHONTP_LISTEN=127.0.0.1:0 \
        MARATHONTP_STATE_DIR=state MARATHONTP_ALLOW_WRITE=127.0.0.2,127.0.0.3 \
        MARATHONTP_METRICS=127.0.0.1:0";
    let agent = Agent::of(site.spawn(&format!("env {variables} marathontp agent")));
    replay("list.exchanges", &agent);
    assert_eq!([site.read("file-sink"), site.read("command-sink")], ["1\n", "Back at noon\n"]);
    assert!(site.read("state/values").contains("setpoint"));

    data::lines("bad-packets.txt").iter().for_each(|packet| agent.caller().send(packet));
    series::expect("agent.prom", || agent.scrape());
}

#[test]
fn a_version_1_state_file_with_every_type_is_restored_whole_and_survives_a_save() {
    let site = data::site(BINARY);
    std::fs::create_dir(site.path("state")).unwrap();
    site.write("state/values", data::text("state-1.values"));
    for round in 1..=2 {
        let agent = site.agent("state-1.toml --state-dir state");
        replay("state-1.exchanges", &agent);
        assert_eq!(agent.write(200, round), "0");
    }
}

#[test]
fn the_built_in_lists_keep_their_entries() {
    let describe = |entry: &Entry| {
        let (index, name, ty) = (entry.index(), entry.name(), entry.ty());
        let (unit, kind, access) = (entry.unit().unwrap_or("-"), entry.kind(), entry.access());
        format!("{index} {name} {ty} {unit} {kind:?} {access}")
    };
    for line in data::lines("built-in-lists.txt") {
        let (name, released) = line.split_once(' ').unwrap();
        let list = ExchangeList::load(name).unwrap();
        assert!(list.entries().iter().any(|entry| describe(entry) == released), "gone: {line}");
    }
}
