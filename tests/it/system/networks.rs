use std::time::Instant;

use nix::sched::{CloneFlags, unshare};

use crate::support::*;

const PING: &str = "{1.0:R:1:1:0}";
const PONG: &str = "{1.0:A:1:1:0:Bo:True}";

#[test]
#[ignore = "needs root and netcat"]
fn by_default_netcat_reaches_port_50000_with_or_without_ipv6() {
    let (site, host) = (Site::new(), Host::new());
    let netcat = |packet: &str, address| {
        site.write("ask", format!("echo '{packet}' | nc -u -w1 {address} 50000")).run("sh ask").ok()
    };
    host.enter(|| {
        let agent = Agent::of(site.spawn("marathontp agent"));
        assert_eq!(netcat(PING, "127.0.0.1").trim(), PONG);
        assert_eq!(netcat("<1.0:R:1:1:0>", "::1").trim(), "<1.0:A:1:1:0:Bo:True>");
        drop(agent);
        site.run("sysctl net.ipv6.conf.all.disable_ipv6=1").ok();
        let _agent = Agent::of(site.spawn("marathontp agent"));
        site.run("marathontp ping localhost --count 1").ok();
    });
}

#[test]
#[ignore = "needs root"]
fn second_and_late_addresses_are_served_and_only_loopback_may_write() {
    let (site, hub) = (Site::new(), Host::hub());
    let host = hub.attach(2);
    let start = |flags| {
        host.enter(|| Agent::of(site.spawn(&format!("marathontp agent pump-station {flags}"))))
    };
    let _agents = [start(""), start("--listen 10.77.0.22:7 --listen [fd77::22]:7")];
    host.run(&["ip address add 10.77.0.22/16 dev lan", "ip address add fd77::22/64 dev lan nodad"]);
    hub.enter(|| {
        for address in ["10.77.0.2:50000", "10.77.0.22:50000", "10.77.0.22:7"] {
            assert_eq!(Caller::new("10.77.0.1", address.parse().unwrap()).ask(PING), PONG);
        }
        for address in ["[fd77::2]:50000", "[fd77::22]:50000", "[fd77::22]:7"] {
            site.run(&format!("marathontp read {address} 0 --retries 5")).ok();
        }
        site.run("marathontp write 10.77.0.2 111=false").fails(1, &["code 2"]);
        site.run("marathontp write 10.77.0.2 100=1").fails(1, &["code 2"]);
    });
}

#[test]
#[ignore = "needs root"]
fn a_client_never_takes_the_agents_port() {
    let site = Site::new();
    Host::new().enter(|| {
        std::fs::write("/proc/sys/net/ipv4/ip_local_port_range", "50000 50001").unwrap();
        let mute = std::net::UdpSocket::bind("127.0.0.1:7").unwrap();
        for _ in 0..10 {
            let _client = site.spawn("marathontp read 127.0.0.1:7 0");
            assert_eq!(mute.recv_from(&mut [0; 100]).unwrap().1.port(), 50001);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn discover_finds_three_agents_by_broadcast_and_by_sweep_and_a_master_exports_them() {
    let (site, hub) = (Site::new(), Host::hub());
    let hosts = [2, 3, 4].map(|number| hub.attach(number));
    let _agents = hosts
        .each_ref()
        .map(|host| host.enter(|| Agent::of(site.spawn("marathontp agent pump-station"))));
    hub.enter(|| {
        site.write("list.toml", site.run("marathontp scan 10.77.0.3 100-999").ok());
        for target in ["broadcast", "10.77.255.255", "10.77.0.0/29"] {
            site.write(
                "found.csv",
                site.run(&format!("marathontp discover {target} --timeout 500ms --retries 1")).ok(),
            );
            let master = site.master("[[inventory]]\nfile = 'found.csv'\nlist = 'list.toml'");
            assert_eq!(master.until("up", 3).values("motor_speed_rpm"), [1450.0; 3], "{target}");
        }
    });
}

#[test]
#[ignore = "needs root and nftables"]
fn two_hundred_devices_through_loss_and_a_partition() {
    let (site, hub) = (Site::new(), Host::hub());
    let host = hub.attach(2);
    host.run(&["ip route add local 10.77.1.0/24 dev lo"]);
    let start = |number| {
        site.list(&[("own", "byte", &format!("value = {number}"))])
            .agent(&format!("list.toml --listen 10.77.1.{number}"))
    };
    let _agents: Vec<_> = host.enter(|| (1..=200).map(start).collect());
    let drop_percent = |percent: u8| {
        // nft refuses a bound outside the range of its numbers, so the two ends are spelled out.
        let rule = match percent {
            0 => "accept".to_owned(),
            100 => "meta l4proto udp drop".to_owned(),
            _ => format!("meta l4proto udp numgen random mod 100 < {percent} drop"),
        };
        let chains = ["input", "output"].map(|hook| {
            format!("chain at_{hook} {{ type filter hook {hook} priority 0; {rule}; }}")
        });
        site.write(
            "rules",
            format!("flush ruleset\ntable inet loss {{\n{}\n}}", chains.join("\n")),
        );
        host.enter(|| site.run("nft -f rules").ok());
    };
    let rows: String = (1..=200).map(|number| format!("d{number:03},10.77.1.{number}\n")).collect();
    site.write("devices.csv", format!("name,address\n{rows}"));

    hub.enter(|| {
        let master = site.master("[[inventory]]\nfile = 'devices.csv'\nlist = 'list.toml'\ninterval = '1s'\ntimeout = '50ms'\nretries = 5");
        let sum = |scrape: &Scrape, name| scrape.sum(name).unwrap();
        let start = master.until("up", 200);
        drop_percent(20);
        let end = master.until_that("4000 polls", |scrape| {
            for line in scrape.0.lines().filter_map(|line| line.strip_prefix("marathontp_own{device=\"d")) {
                let (name, value) = line.split_once("\"} ").unwrap();
                assert_eq!(name.parse::<u8>(), value.parse::<u8>());
            }
            sum(scrape, "polls_total") >= sum(&start, "polls_total") + 4000.0
        });
        let [polls, failures, retransmits] =
            ["polls_total", "poll_failures_total", "retransmits_total"].map(|name| sum(&end, name) - sum(&start, name));
        println!("{polls} polls, {failures} failed, {retransmits} retransmits");
        assert!(failures <= polls / 100.0 && retransmits > polls / 3.0);

        drop_percent(100);
        master.until("up", 0);
        drop_percent(0);
        let (healed, before) = (Instant::now(), master.scrape().values("poll_failures_total"));
        let after = master.until("up", 200).values("poll_failures_total");
        println!("all up {:?} after the partition", healed.elapsed());
        assert!(before.iter().zip(after).all(|(before, after)| after <= before + 1.0), "only a poll under way may fail");
    });
}

#[test]
#[ignore = "needs root"]
fn a_full_or_read_only_disk_gives_code_2_and_keeps_the_old_value() {
    let site = Site::new();
    std::fs::create_dir(site.path("disk")).unwrap();
    site.list(&[("a", "byte", "access = 'read-write'\npersist = true")]);
    // Mounts made in here end with the thread.
    Host::new().enter(|| {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        site.run("mount --make-rprivate /").ok();
        site.run("mount -t tmpfs -o size=64k tmpfs disk").ok();
        let agent = site.agent("list.toml --state-dir disk");
        assert_eq!(agent.write(100, 1), "0");
        std::fs::write(site.path("disk/filler"), [0; 64 << 10]).unwrap_err();
        assert_eq!([agent.write(100, 2), agent.read(100)], ["2", "0:By:1"]);
        drop(agent);

        std::fs::remove_file(site.path("disk/filler")).unwrap();
        site.run("mount -o remount,ro disk").ok();
        let agent = site.agent("list.toml --state-dir disk");
        agent.until(100, "0:By:1");
        assert_eq!([agent.write(100, 3), agent.read(100)], ["2", "0:By:1"]);
    });
}
