//! Files of devices that change under a running master.

use std::fs::OpenOptions;
use std::io::Write;
use std::time::Duration;

use crate::support::*;

const FAST: &str = "every = '50ms'\ninterval = '50ms'";

fn group(name: &str, address: impl std::fmt::Display) -> String {
    format!("- targets: ['{address}']\n  labels: {{ device: {name} }}\n")
}

#[test]
fn files_come_break_and_go_while_the_others_keep_their_counters() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let group = |name| group(name, agent.address);
    site.write_below("sd/a.yml", group("a")).write("sd/other.txt", "not one");
    let master = site.master(&format!("[[inventory]]\nfile = 'sd/*.yml'\n{FAST}"));
    let polls = |scrape: &Scrape| scrape.sum(r#"polls_total{device="a""#).unwrap_or(0.0);
    let before = polls(&master.until_that("polls", |scrape| polls(scrape) >= 20.0));

    site.write("sd/b.yml", group("b"));
    assert!(polls(&master.until_devices(&["a", "b"])) >= before);

    site.write("sd/b.yml", "- targets: [").write("sd/c.yml", group("c"));
    master.process.logged("last good devices stay: sd/b.yml:");
    let scrape = master.until_devices(&["a", "b", "c"]);
    assert_eq!(scrape.sum(r#"master_inventory_up{inventory="sd/*.yml"}"#), Some(0.0));
    master.until_that("more failures", |scrape| {
        scrape.sum("master_inventory_failures_total") > Some(3.0)
    });
    assert_eq!(master.process.log().matches("last good devices stay").count(), 1);

    std::fs::remove_file(site.path("sd/b.yml")).unwrap();
    assert!(polls(&master.until_devices(&["a", "c"])) >= before);
    assert_eq!(master.until("master_inventory_up", 1).sum("master_inventory_devices"), Some(2.0));
}

#[test]
fn a_change_to_an_inventory_reads_no_other_file() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let group = |name| group(name, agent.address);
    site.write("list.toml", "[[entry]]\nindex = 110\nname = 'setpoint'\ntype = 'single'");
    let fleet = format!("[[inventory]]\nfile = 't.yml'\nlist = 'list.toml'\n{FAST}\n");
    let master = site.write("t.yml", group("a")).master(&fleet);

    site.write("fleet.toml", "broken").write("list.toml", "broken");
    assert!(master.process.reload().contains("not reloaded"));
    site.write("t.yml", group("a") + &group("b"));
    master.until_that("two values", |scrape| scrape.values("setpoint").len() == 2);

    site.write("fleet.toml", format!("[[inventory]]\nfile = 'u.yml'\n{FAST}"))
        .write("u.yml", group("c"));
    assert!(master.process.reload().contains("reloaded: 1 device"));
    site.write("t.yml", group("old")).write("u.yml", group("c") + &group("d"));
    assert!(!master.until_devices(&["c", "d"]).0.contains("t.yml"));
}

#[test]
fn a_reload_waits_for_the_writer_of_an_inventory() {
    let site = Site::new();
    let rows = || (1..=100).map(|number| format!("d{number},127.0.0.1:9\n"));
    site.write("devices.csv", format!("name,address\n{}", String::from_iter(rows())));
    let master = Master::of(site.spawn("marathontp master devices.csv --listen 127.0.0.1:0"));

    let mut file =
        OpenOptions::new().write(true).truncate(true).open(site.path("devices.csv")).unwrap();
    file.write_all(b"name,address\nfirst,127.0.0.1:9\n").unwrap();
    master.process.signal(Signal::SIGHUP);
    for row in rows() {
        std::thread::sleep(Duration::from_millis(15));
        file.write_all(row.as_bytes()).unwrap();
    }
    assert_eq!(master.process.logged("reloaded: "), "101 devices");

    site.write("devices.csv", "name,address\n");
    assert!(master.process.reload().contains("lost all its rows"));
    site.write("devices.csv", "name,address\nd1,127.0.0.1:9\n");
    assert!(master.process.reload().contains("reloaded: 1 device"));
    master.process.logged("fallen from 101 to 1");
}

#[test]
fn found_devices_outlast_a_change_and_give_way_to_a_target() {
    let site = Site::new();
    let (_devices, port) = site.simulate(2, "");
    let [first, second] = [1, 2].map(|host| format!("127.1.0.{host}:{port}"));
    let network = format!("[[network]]\ncidr = '127.1.0.0/30'\nport = {port}\nevery = '50ms'");
    let master = site
        .write("t.yml", "[]")
        .master(&format!("[[inventory]]\nfile = 't.yml'\n{FAST}\n{network}"));
    master.until_devices(&[&first, &second]);
    site.write("t.yml", group("named", &first));
    master.until_devices(&[&second, "named"]);
    site.write("t.yml", "[]");
    master.until_devices(&[&first, &second]);
    assert_eq!(master.process.log().matches(&format!("found {second}")).count(), 1);
}

#[test]
fn target_groups_stand_in_for_a_fleet_file() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    site.write(
        "t.json",
        format!(r#"[{{"targets": ["{}"], "labels": {{"job": "x"}}}}]"#, agent.address),
    );
    let checked = site.run("marathontp check *.json");
    assert!(checked.stderr.contains("warning: Prometheus sets the label `job`"));
    assert!(checked.ok().contains("an inventory of 1 device"));
    let master = Master::of(site.spawn("marathontp master t.json --listen 127.0.0.1:0"));
    master.until(&format!(r#"up{{device="{}",job="x"}}"#, agent.address), 1);
    master.process.logged("the label `job`");
    assert!(master.process.reload().contains("reloaded: 1 device"));
}
