use std::collections::BTreeSet;
use std::net::UdpSocket;

use crate::support::*;

const QUICK: &str = "[defaults]\ninterval = '50ms'\ntimeout = '200ms'\n";

fn device(name: &str, address: impl std::fmt::Display, keys: &str) -> String {
    format!("[[device]]\nname = '{name}'\naddress = '{address}'\nlist = 'pump-station'\n{keys}\n")
}

#[test]
fn a_value_comes_changes_goes_with_its_device_and_comes_back() {
    let site = Site::new();
    let agent = site.agent("pump-station --listen 127.0.0.3:0");
    let address = agent.address;
    let master =
        site.master(&(QUICK.to_owned() + &device("pump", address, "labels = { site = 'a\"b' }")));
    master.until(r#"tank_level_meters{device="pump",site="a\"b"}"#, 2.4);
    agent.write(103, 2);
    master.until(r#"pump_state{device="pump",site="a\"b",state="fault"}"#, 1);

    drop(agent);
    assert_eq!(master.until("up", 0).sum("tank_level_meters"), None);
    master.process.logged("pump is down: no answer from");
    let _agent = site.agent(&format!("pump-station --listen {address}"));
    master.until("tank_level_meters", 2.4);
    master.process.stop(Signal::SIGTERM).ok();
}

#[test]
fn one_fleet_mixes_framings_versions_and_xtea() {
    let site = Site::new();
    site.write("key", "a key");
    let (plain, keyed) =
        (site.agent("pump-station"), site.agent("pump-station --xtea-key-file key"));
    let fleet = [
        device("braces", plain.address, ""),
        device("angle", plain.address, "framing = 'angle'"),
        device("newer", format!("localhost:{}", plain.address.port()), "protocol = '1.1'"),
        device("keyed", keyed.address, "protocol = '1.1'\nxtea-key-file = 'key'"),
    ];
    let master = site.master(&fleet.concat());
    assert_eq!(master.until("up", 4).values("motor_speed_rpm"), [1450.0; 4]);
}

#[test]
fn a_reload_keeps_counters_drops_removed_devices_and_survives_a_bad_file() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let fleet = |other| {
        QUICK.to_owned() + &device("kept", agent.address, "") + &device(other, agent.address, "")
    };
    let master = site.master(&fleet("removed"));
    let polls = |scrape: &Scrape| scrape.sum(r#"polls_total{device="kept""#).unwrap_or(0.0);
    let before = polls(&master.until_that("ten polls", |scrape| polls(scrape) >= 10.0));

    site.write("fleet.toml", fleet("added"));
    master.process.reload();
    let scrape = master.scrape();
    assert!(polls(&scrape) >= before && !scrape.0.contains(r#""removed""#));
    site.write("fleet.toml", fleet("added") + "\n[[device]]\nname = 'broken'");
    assert!(master.process.reload().contains("`broken` has no address"));
    assert_eq!(master.until("up", 2).sum("master_last_reload_successful"), Some(0.0));
}

#[test]
fn every_device_is_in_exactly_one_shard() {
    let site = Site::new();
    let (simulator, _) = site.simulate(60, "");
    site.write("fleet.toml", simulator.output());
    let mut names = Vec::new();
    for shard in 0..3 {
        let master = Master::of(site.spawn(&format!(
            "marathontp master fleet.toml --listen 127.0.0.1:0 --shard {shard}/3"
        )));
        let targets = master.json("sd");
        let targets = targets.as_array().unwrap();
        assert!(targets.len() > 5 && targets[0]["targets"][0] == master.address());
        names.extend(targets.iter().map(|target| target["labels"]["__param_device"].to_string()));
    }
    assert_eq!((names.len(), BTreeSet::from_iter(&names).len()), (60, 60));
}

#[test]
fn polls_come_from_the_source_set_and_an_answer_from_elsewhere_is_explained() {
    let site = Site::new();
    let [asked, answering] =
        ["127.0.0.4:0", "127.0.0.5:0"].map(|address| UdpSocket::bind(address).unwrap());
    let (address, other) = (asked.local_addr().unwrap(), answering.local_addr().unwrap());
    let master = site.master(&format!(
        "source-ipv4 = '127.0.0.6'\n[[device]]\nname = 'a'\naddress = '{address}'\ntimeout = '1m'"
    ));
    let mut request = [0; 100];
    asked.set_read_timeout(Some(PATIENCE)).unwrap();
    let (length, sender) = asked.recv_from(&mut request).unwrap();
    assert_eq!(sender.ip().to_string(), "127.0.0.6");

    let fields: Vec<_> = str::from_utf8(&request[..length]).unwrap().split(':').collect();
    let answer = format!("{{1.0:A:{}:1{}}}", fields[2], ":0:Bo:True".repeat(fields.len() - 4));
    answering.send_to(answer.as_bytes(), sender).unwrap();
    let line = master.process.logged(&format!("from {other}"));
    assert!(line.contains(&address.to_string()) && line.contains("accept-any-source"), "{line}");
    master.until(r#"master_dropped_answers_total{reason="wrong_source""#, 1);
}

#[test]
fn a_write_through_the_master_needs_the_token_and_gives_the_verdict() {
    let site = Site::new();
    let agent = site.write("token", "letmein\n").write("real", "letmein").agent("pump-station");
    let fleet = device("pump", agent.address, "");
    site.write_via(&site.master(&fleet), "pump enabled=false").fails(1, &["write-token-file"]);

    let master = site.master(&format!("write-token-file = 'real'\n{fleet}"));
    site.write_via(&master, "pump level_setpoint=2.5").ok();
    site.write_via(&master, "pump level_setpoint=9").fails(1, &["code 2"]);
    site.write_via(&master, "127.0.0.1:9 level_setpoint=1").fails(2, &["no device"]);
    site.write("token", "letmeout")
        .write_via(&master, "pump level_setpoint=1")
        .fails(1, &["token"]);
    assert_eq!(agent.read(110), "0:Si:2.5");
}
