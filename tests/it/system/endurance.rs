use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use crate::support::*;

/// Inventory rows for the first devices of a simulator.
fn rows(name: &str, devices: u32, port: u16) -> String {
    let first = Ipv4Addr::new(127, 1, 0, 1).to_bits();
    (0..devices)
        .map(|number| format!("{name}-{number},{}:{port}\n", Ipv4Addr::from_bits(first + number)))
        .collect()
}

#[test]
#[ignore = "takes a core for a while"]
fn nine_thousand_silent_devices_leave_the_live_ones_their_interval_under_1024_descriptors() {
    let site = Site::new();
    let ((_live, live), (_silent, silent)) =
        (site.simulate(1000, ""), site.simulate(9000, "--loss 100%"));
    site.write(
        "devices.csv",
        format!("name,address\n{}{}", rows("live", 1000, live), rows("silent", 9000, silent)),
    );
    site.write(
        "fleet.toml",
        "[[inventory]]\nfile = 'devices.csv'\nlist = 'pump-station'\ninterval = '1s'",
    );
    let master = Master::of(
        site.spawn("prlimit --nofile=1024 marathontp master fleet.toml --listen 127.0.0.1:0"),
    );
    let [start, end] = [3.0, 18.0].map(|least| {
        let polls = |scrape: &Scrape| scrape.values(r#"polls_total{device="live"#);
        let has_all =
            |scrape: &Scrape| polls(scrape).iter().filter(|&&polls| polls >= least).count() == 1000;
        let scrape = master.until_that("polls", has_all);
        (polls(&scrape), scrape.values(r#"last_success_timestamp_seconds{device="live"#), scrape)
    });
    let period =
        |device: usize| (end.1[device] - start.1[device]) / (end.0[device] - start.0[device]);
    let longest = (0..1000).map(period).fold(0.0, f64::max);
    println!("the longest mean period of a live device: {longest:.4} s");
    assert!(longest < 1.05, "no tick is skipped");
    assert_eq!((end.2.sum("up"), end.2.values("up").len()), (Some(1000.0), 10_000));
}

/// Half of the devices die and come back, strings change, and each reload renames a quarter.
#[test]
#[ignore = "takes a minute, or as long as MARATHONTP_SOAK says"]
fn soak() {
    let length =
        humantime::parse_duration(&std::env::var("MARATHONTP_SOAK").unwrap_or("1m".into()))
            .unwrap();
    let site = Site::new();
    site.list(&[
        ("level", "double", ""),
        ("starts", "long", "kind = 'counter'"),
        ("phase", "string", ""),
    ]);
    let (_steady, steady) = site.simulate(2000, "list.toml --loss 2%");
    let (dying, port) = site.simulate(2000, "list.toml");
    let write_inventory = |round: u32| {
        let renamed = rows(&format!("round-{round}"), 1000, steady);
        site.write(
            "devices.csv",
            format!(
                "name,address\n{}{}{renamed}",
                rows("steady", 1000, steady),
                rows("dying", 2000, port)
            ),
        );
    };
    write_inventory(0);
    let master = site.master("[[inventory]]\nfile = 'devices.csv'\nlist = 'list.toml'\ninterval = '1s'\ntimeout = '200ms'");

    let (start, mut dying, mut sizes) = (Instant::now(), Some(dying), Vec::new());
    for round in (1..).take_while(|_| start.elapsed() < length) {
        dying = dying.is_none().then(|| site.simulate(2000, &format!("list.toml --port {port}")).0);
        write_inventory(round);
        assert!(master.process.reload().contains("reloaded: 4000 devices"));
        // Here the passing of time is the test.
        std::thread::sleep(Duration::from_secs(3));
        sizes.push(master.process.status("VmRSS"));
    }
    let peaks: Vec<_> =
        sizes.chunks(sizes.len().div_ceil(3)).map(|third| *third.iter().max().unwrap()).collect();
    println!("{} reloads; peak KiB in each third: {peaks:?}", sizes.len());
    assert!(peaks[2] <= peaks[1] + peaks[1] / 10);
    assert!(master.scrape().sum("up") > Some(1900.0));
}
