use crate::support::*;

const UNITS: [&str; 3] =
    ["marathontp-agent.service", "marathontp-master.service", "marathontp-agent.socket"];

#[test]
#[ignore = "needs systemd's tools"]
fn the_units_verify_and_are_sandboxed() {
    let site = Site::new();
    for unit in UNITS {
        let text = std::fs::read_to_string(shipped("systemd").join(unit)).unwrap();
        site.write(unit, text.replace("/usr/bin/marathontp", BINARY));
    }
    let verified = site.run(&format!("systemd-analyze verify --man=false ./{}", UNITS.join(" ./")));
    assert!(!verified.stderr.contains("marathontp"), "{}", verified.stderr);
    verified.ok();
    for service in &UNITS[..2] {
        let report = site
            .run(&format!("systemd-analyze security --offline=true --threshold=20 ./{service}"))
            .ok();
        println!("{}", report.lines().last().unwrap());
    }
}

#[test]
#[ignore = "needs root and systemd's tools"]
fn an_activated_agent_answers_the_datagram_that_woke_it() {
    let site = Site::new();
    for (source, address) in [("127.0.0.1", "127.0.0.7:50000"), ("::1", "[::1]:50000")] {
        Host::new().enter(|| {
            let process = site.spawn(
                "systemd-socket-activate --datagram --listen 50000 marathontp agent pump-station \
                 --listen 0.0.0.0",
            );
            process.logged("Listening on");
            let caller = Caller::new(source, address.parse().unwrap());
            assert_eq!(caller.ask("{1.0:R:1:2:100:1.5}"), "{1.0:A:1:2:0}");
            assert_eq!(caller.ask("{1.0:R:2:1:100}"), "{1.0:A:2:1:0:Do:1.5}");
            process.stop(Signal::SIGTERM).ok();
        });
    }
}
