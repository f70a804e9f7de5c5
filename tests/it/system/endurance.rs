use std::net::Ipv4Addr;

use crate::support::*;

/// Inventory rows for the first devices of a simulator.
pub fn rows(name: &str, devices: u32, port: u16) -> String {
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
