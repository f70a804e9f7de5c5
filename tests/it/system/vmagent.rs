//! The shipped recipe for a site with a poor uplink.

use crate::support::*;

const CENTRAL: &str = "prometheus --config.file central.yml --web.enable-remote-write-receiver \
                       --storage.tsdb.path data --web.listen-address 127.0.0.1:9090";
const DEVICES: usize = 200;

/// The unit's command, with this site's paths and Prometheus.
fn shipped_command() -> String {
    let unit = contrib("vmagent/marathontp-vmagent.service").replace("\\\n", "");
    let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    command
        .replace("/etc/marathontp/", "")
        .replace("/var/lib/", "")
        .replace("prometheus.example.net", "127.0.0.1")
}

fn vmagent_figure(name: &str) -> f64 {
    let (_, text) = http_get("http://127.0.0.1:8429/metrics");
    let line = text.lines().find(|line| line.split(['{', ' ']).next() == Some(name));
    line.map_or(0.0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
}

#[test]
#[ignore = "needs root, Prometheus and vmagent"]
fn every_sample_arrives_after_an_outage() {
    let site = Site::new();
    site.write("central.yml", contrib("vmagent/central.yml"));
    site.write("vmagent.yml", contrib("vmagent/scrape.yml").replace("10s", "1s"));
    Host::new().enter(|| {
        let (simulator, _) = site.simulate(DEVICES, "");
        site.write("fleet.toml", simulator.output());
        let master = Master::of(site.spawn("marathontp master fleet.toml"));
        master.until("up", DEVICES as f64);
        let (central, vmagent) = (Prometheus(site.spawn(CENTRAL)), site.spawn(&shipped_command()));
        central.until("count(marathontp_up{uplink='north'})", &[DEVICES as f64]);

        central.0.stop(Signal::SIGTERM);
        let scrapes = || vmagent_figure("vm_promscrape_scraped_samples_count");
        let before = scrapes();
        until("scrapes in the outage", || (scrapes() >= before + 10.0).then_some(()));
        let central = Prometheus(site.spawn(CENTRAL));
        site.write("vmagent.yml", "scrape_configs: []");
        vmagent.signal(Signal::SIGHUP);
        vmagent.logged("removed targets: 1");

        let series =
            ["marathontp_up", "marathontp_level_setpoint_meters", "marathontp_polls_total"];
        let made = scrapes() - vmagent_figure("vm_promscrape_scrapes_failed_total");
        for name in series {
            central.until(&format!("sum(count_over_time({name}[1h]))"), &[made * DEVICES as f64]);
        }
        assert_eq!(vmagent_figure("vmagent_remotewrite_packets_dropped_total"), 0.0);
    });
}
