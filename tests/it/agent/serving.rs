use std::net::{SocketAddr, UdpSocket};
use std::os::unix::net::UnixDatagram;

use super::WRITABLE;
use crate::support::*;

#[test]
fn serves_this_host_in_the_framing_asked_and_ends_on_either_signal() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let site = Site::new();
        let agent = site.agent("");
        assert_eq!(agent.caller().ask("{1.0:R:1:1:0}\n"), "{1.0:A:1:1:0:Bo:True}");
        assert_eq!(agent.caller().ask("<1.0:R:1:1:0>"), "<1.0:A:1:1:0:Bo:True>");
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        agent.until(109, &format!("0:St:{}", release.trim()));
        agent.process.stop(signal).ok();
    }
}

#[test]
fn on_the_wildcard_it_answers_from_the_address_asked() {
    let site = Site::new();
    let agent = site.agent("--listen 0.0.0.0:0");
    let second = SocketAddr::from(([127, 0, 0, 77], agent.address.port()));
    assert_eq!(Caller::new("127.0.0.1", second).ask("{1.0:R:1:1:0}"), "{1.0:A:1:1:0:Bo:True}");
}

#[test]
fn a_taken_port_is_named() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    Site::new()
        .run(&format!("marathontp agent --listen {address}"))
        .fails(1, &[&address, "in use"]);
}

#[test]
fn the_access_flags_replace_the_defaults_and_noise_is_counted_not_logged() {
    let site = Site::new();
    let flags = "--allow-read 127.0.0.0/30 --allow-write 127.0.0.2 --metrics 127.0.0.1:0";
    let agent = site.agent(&format!("pump-station {flags}"));
    let stranger = Caller::new("127.0.0.9", agent.address);
    for _ in 0..100 {
        stranger.send("{1.0:R:1:1:0}");
        agent.caller().send("{1.1:R:1:1:0}xx");
        agent.read(0);
    }
    assert_eq!(agent.write(111, "False"), "2");
    assert_eq!(
        Caller::new("127.0.0.2", agent.address).ask("{1.0:R:1:2:111:False}"),
        "{1.0:A:1:2:0}"
    );
    assert_eq!(stranger.waiting(), None);

    let scrape = agent.scrape();
    assert_eq!(scrape.sum(r#"agent_dropped_total{reason="not_allowed""#), Some(100.0));
    assert_eq!(scrape.sum(r#"agent_dropped_total{reason="bad_crc""#), Some(100.0));
    agent.process.logged("not covered by --allow-write");
    assert!(agent.process.log().lines().count() < 20);
}

#[test]
fn a_reload_keeps_values_and_a_bad_one_keeps_everything() {
    let site = Site::new();
    let agent = site.list(&[("a", "byte", WRITABLE)]).agent("list.toml --metrics 127.0.0.1:0");
    agent.write(100, 7);
    site.list(&[("a", "byte", WRITABLE), ("b", "byte", "value = 2")]);
    agent.process.reload();
    assert_eq!([agent.read(100), agent.read(101)], ["0:By:7", "0:By:2"]);

    site.list(&[("a", "bite", "")]);
    assert!(agent.process.reload().contains("list.toml:4"));
    site.write("list.toml", "");
    assert!(agent.process.reload().contains("the file is empty"));
    assert_eq!([agent.read(100), agent.read(101)], ["0:By:7", "0:By:2"]);
    assert_eq!(agent.scrape().sum("agent_last_reload_successful"), Some(0.0));
}

#[test]
fn both_daemons_tell_systemd_how_they_are() {
    for daemon in DAEMONS {
        let site = Site::new();
        let socket = UnixDatagram::bind(site.write("fleet.toml", "").path("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let process = site.spawn(&format!(
            "env NOTIFY_SOCKET=notify WATCHDOG_USEC=90000 marathontp {daemon} --listen 127.0.0.1:0"
        ));
        let hear = |wanted: &str| {
            until(wanted, || {
                let mut room = [0; 256];
                let length = socket.recv(&mut room).unwrap();
                room[..length].starts_with(wanted.as_bytes()).then_some(())
            });
        };
        ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(hear);
        process.signal(Signal::SIGHUP);
        ["RELOADING=1", "READY=1"].into_iter().for_each(hear);
        process.signal(Signal::SIGTERM);
        hear("STOPPING=1");
        process.finish().ok();
    }
}
