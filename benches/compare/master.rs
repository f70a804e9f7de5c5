//! The master beside snmp_exporter, and at two sizes of fleet.

use std::time::{Duration, Instant, SystemTime};

use crate::measure::*;
use crate::polls::{self, INTERVAL};
use crate::support::{Master, Process, Site};
use crate::{scraped, snmp, work};

const INTERVALS: u32 = 13;
const SIZES: [u32; 2] = [10_000, 100_000];
const STARTS: usize = 15;

struct Figures {
    cpu_per_poll: f64,
    peak_kibibytes: f64,
}

pub fn run() {
    keep_aside();
    let site = work::site();
    // A machine's speed drifts, so the exporter's rounds lie before, between and after ours.
    let mut rounds = exporter_costs(&site);
    let [small, large] = SIZES.map(|devices| {
        let figures = fleet(&site, devices);
        rounds.extend(exporter_costs(&site));
        figures
    });
    let exporter = median(rounds);
    figure("snmp_exporter: CPU per poll", exporter, "µs");
    at_least("snmp_exporter / master, at 10,000", exporter / small.cpu_per_poll, 40.0);
    at_least("snmp_exporter / master, at 100,000", exporter / large.cpu_per_poll, 40.0);
    at_most("whole peak memory per device at 100,000, KiB", large.peak_kibibytes / 1e5, 1.0);
    let added = (large.peak_kibibytes - small.peak_kibibytes) / 9e4;
    at_most("memory for each further device, KiB", added, 1.0);
    at_most("growth of CPU per poll", large.cpu_per_poll / small.cpu_per_poll, 1.3);
    compare_starts();
}

fn compare_starts() {
    let fleets = SIZES.map(|devices| {
        let site = work::site();
        (simulate(&site, devices), site, f64::from(devices))
    });
    let round =
        |_| fleets.each_ref().map(|(_, site, devices)| start(site).1.as_secs_f64() * 1e6 / devices);
    let rounds: Vec<_> = (0..STARTS).map(round).collect();
    for (at, devices) in SIZES.into_iter().enumerate() {
        let per_device = median(rounds.iter().map(|times| times[at]));
        figure(&format!("{devices} devices: start-up per device"), per_device, "µs");
    }
    let growth = median(rounds.iter().map(|[small, large]| large / small));
    at_most("growth of start-up per device", growth, 1.3);
}

/// Starts the devices, and writes their fleet file.
pub fn simulate(site: &Site, devices: u32) -> Process {
    let (simulator, port) = site.simulate(devices as usize, "list.toml --interval 5s");
    scraped::pin_sample(devices, port);
    site.write("fleet.toml", simulator.output());
    simulator
}

/// Over one kept connection and with gzip, as Prometheus asks.
pub fn exporter_costs(site: &Site) -> Vec<f64> {
    const POLLS: u32 = 2000;
    let (_snmpd, address) = snmp::start_snmpd(site, "");
    let (exporter, url) = snmp::start_exporter(site, address);
    let scraper: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let rounds = (0..5).map(|_| {
        let before = cpu(&exporter);
        for _ in 0..POLLS {
            assert!(snmp::has_all_values(
                &scraper.get(&url).call().unwrap().body_mut().read_to_string().unwrap()
            ));
        }
        (cpu(&exporter) - before) / f64::from(POLLS)
    });
    rounds.collect()
}

fn fleet(site: &Site, devices: u32) -> Figures {
    let _simulator = simulate(site, devices);
    let (master, _) = start(site);
    // Past each device's first poll, which comes early, and on its own offset.
    std::thread::sleep(INTERVAL * 3);

    let (begun, mut marks, mut bytes) = (Instant::now(), Vec::new(), 0);
    for turn in 0..=INTERVALS {
        polls::sleep_until(begun + INTERVAL * turn);
        let (time, cpu) = (Instant::now(), cpu(&master.process));
        let scrape = master.scrape();
        scraped::check(&scrape, devices);
        marks.push((time, cpu, polls::answered(&scrape)));
        bytes = scrape.0.len();
    }
    let ((first_time, first_cpu, first_polls), (last_time, last_cpu, last_polls)) =
        (marks[0], marks[marks.len() - 1]);
    let (answered, due) = (
        last_polls - first_polls,
        f64::from(devices) * (last_time - first_time).div_duration_f64(INTERVAL),
    );
    let figures = Figures {
        cpu_per_poll: (last_cpu - first_cpu) / answered,
        peak_kibibytes: peak_kibibytes(&master.process),
    };

    let of = |what: &str| format!("{devices} devices: {what}");
    figure(&of("CPU per poll, its scrape included"), figures.cpu_per_poll, "µs");
    figure(&of("scrape per device, before gzip"), bytes as f64 / f64::from(devices), "bytes");
    at_least(&of("polls made and answered, %"), 100.0 * answered / due, 99.9);
    figure(&of("peak memory"), figures.peak_kibibytes / 1024.0, "MiB");
    figures
}

/// A master, and how long it took to be ready by its own log.
pub fn start(site: &Site) -> (Master, Duration) {
    let begun = SystemTime::now();
    let master = Master::of(
        site.spawn(&format!("{MEASURED} marathontp master fleet.toml --listen 127.0.0.1:0")),
    );
    let log = master.process.log();
    let stamp =
        log.lines().find(|line| line.contains("exporting")).unwrap().split(' ').next().unwrap();
    (master, humantime::parse_rfc3339(stamp).unwrap().duration_since(begun).unwrap())
}
