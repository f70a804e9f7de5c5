//! A master that is given addresses and networks in place of devices.

use std::net::UdpSocket;

use crate::support::*;

fn master(site: &Site, arguments: &str) -> Master {
    Master::of(site.spawn(&format!("marathontp master {arguments} --listen 127.0.0.1:0")))
}

fn network(cidr: &str, port: u16, keys: &str) -> String {
    format!("[[network]]\ncidr = '{cidr}'\nport = {port}\ninterval = '50ms'\n{keys}\n")
}

#[test]
fn addresses_and_networks_need_no_file() {
    let site = Site::new();
    let ((_devices, port), mute) = (site.simulate(3, ""), UdpSocket::bind("127.0.0.1:0").unwrap());
    let mute = mute.local_addr().unwrap();
    let line = format!(
        "marathontp master --listen 127.0.0.1:0 --poll {mute},127.1.0.2:{port} --poll 127.1.0.0/29:{port}"
    );
    let master = Master::of(site.spawn(&line));
    let scrape = master.until_that("the values of three devices in four", |scrape| {
        scrape.devices().len() == 4 && scrape.values("level_setpoint_meters") == [4.5; 3]
    });
    let found = [1, 2, 3].map(|host| format!("127.1.0.{host}:{port}"));
    assert_eq!(scrape.devices(), [&mute.to_string(), &found[0], &found[1], &found[2]]);
    assert_eq!(scrape.sum("up"), Some(3.0));
    assert!(master.process.reload().contains("reloaded: 2 devices and 1 network"));

    let mut command = site.command("marathontp master --listen 127.0.0.1:0");
    Master::of(Process::spawn(command.env("MARATHONTP_POLL", &found[0]))).until("up", 1);
}

#[test]
fn a_network_that_cannot_be_swept_is_refused_with_its_line() {
    let site = Site::new();
    site.run("marathontp master").fails(2, &["FLEET"]);
    site.run("marathontp master --poll 127.0.0.0/15").fails(2, &["65536 addresses"]);
    site.run("marathontp master --poll 127.0.0.0/30:0").fails(2, &["port"]);
    site.write("fleet.toml", network("127.0.0.0/33", 7, ""));
    site.run("marathontp check fleet.toml").fails(2, &["fleet.toml:2", "10.0.0.0/24"]);
    site.write("fleet.toml", network("127.0.0.0/30", 7, "").repeat(257));
    site.run("marathontp check fleet.toml").fails(2, &["256 networks"]);
    site.write("fleet.toml", network("127.0.0.0/30", 7, ""));
    assert!(site.run("marathontp check fleet.toml").ok().contains("a fleet of 1 network"));
}

#[test]
fn a_device_is_exported_long_before_its_sweep_ends_and_only_once() {
    let site = Site::new();
    let ((_devices, port), agent) = (site.simulate(3, ""), site.agent("pump-station"));
    // The first sweep would take a quarter of an hour.
    let fleet = [
        network("127.1.0.0/16", port, "list = 'pump-station'\nlabels.site = 'north'"),
        network("127.0.0.1", agent.address.port(), ""),
        format!("[[device]]\nname = 'by-address'\naddress = '127.1.0.1:{port}'\n"),
        format!("[[device]]\nname = 'by-name'\naddress = 'localhost:{}'\n", agent.address.port()),
    ];
    let found = [2, 3].map(|host| format!("127.1.0.{host}:{port}"));
    let scrape = site.master(&fleet.concat()).until_that("the last one", |scrape| {
        scrape
            .sum(&format!("level_setpoint_meters{{device=\"{}\",site=\"north\"", found[1]))
            .is_some()
            && scrape.values("up").len() >= 4
    });
    assert_eq!(scrape.devices(), [&found[0], &found[1], "by-address", "by-name"]);
}

#[test]
fn a_found_device_outlives_reloads_and_is_down_until_it_is_forgotten() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let address = agent.address;
    let fleet = |keys| {
        network(
            "127.0.0.1/32",
            address.port(),
            &format!("timeout = '50ms'\nevery = '50ms'\n{keys}"),
        )
    };
    let master = site.master(&fleet(""));
    let polls = master
        .until_that("some polls", |scrape| scrape.sum("polls_total") >= Some(10.0))
        .sum("polls_total");
    drop(agent);
    master.until("up", 0);
    site.write("fleet.toml", fleet("labels.site = 'north'"));
    master.process.reload();
    let scrape = master.scrape();
    assert_eq!(scrape.sum(&format!("up{{device=\"{address}\",site=\"north\"")), Some(0.0));
    assert!(scrape.sum("polls_total") > polls);

    site.write("fleet.toml", fleet("forget-after = '1ms'"));
    master.process.reload();
    master.until_that("it to be gone", |scrape| scrape.devices().is_empty());
    let _agent = site.agent(&format!("pump-station --listen {address}"));
    master.until("up", 1);
}

#[test]
fn a_device_that_is_found_disturbs_no_other() {
    let site = Site::new();
    let first = site.agent("pump-station");
    let master = site.master(&network(
        "127.0.0.0/30",
        first.address.port(),
        "timeout = '1s'\nretries = 0\nevery = '50ms'",
    ));
    let series = |name| format!("{name}{{device=\"{}\"", first.address);
    let polls = master.until(&series("level_setpoint_meters"), 4.5).sum(&series("polls_total"));
    let _second = site.agent(&format!("linux-host --listen 127.0.0.2:{}", first.address.port()));
    master.until_that("the second device", |scrape| {
        assert_eq!(scrape.sum(&series("level_setpoint_meters")), Some(4.5));
        assert!(scrape.sum(&series("polls_total")) >= polls);
        scrape.sum("up") == Some(2.0)
    });
}

#[test]
fn an_inventory_stands_in_for_a_fleet_file_and_poll_adds_to_it() {
    let site = Site::new();
    let (_devices, port) = site.simulate(3, "");
    let found = site.run(&format!("marathontp discover 127.1.0.0/30 --port {port}"));
    assert!(found.stderr.contains("found 2 devices: 2 pump-station"), "{}", found.stderr);
    site.write("found", found.ok());
    let master =
        master(&site, &format!("found --poll 127.1.0.1:{port} --poll 127.1.0.0/29:{port}"));
    let expected = [&format!("127.1.0.3:{port}"), "SIM-0000001", "SIM-0000002"];
    assert_eq!(master.until("level_setpoint_meters", 3.0 * 4.5).devices(), expected);
    site.write("found", "");
    assert!(master.process.reload().contains("not reloaded"));
}
