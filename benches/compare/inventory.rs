//! What a change to one row of a large inventory costs the other devices.

use std::collections::HashMap;
use std::time::Duration;

use crate::measure::*;
use crate::support::{Master, Scrape, Site, until};
use crate::{master, work};

const DEVICES: usize = 100_000;
const INTERVAL: Duration = Duration::from_secs(5);
/// In turns. A row at the top that comes or goes moves all the others.
const CHANGES: [&str; 3] = ["added,127.1.0.1,north\n", "added,127.1.0.1,south\n", ""];
const ROUNDS: usize = 2;

pub fn run() {
    keep_aside();
    let site = work::site();
    let (simulator, port) = site.simulate(DEVICES, "list.toml");
    let rows: String = master::rows_of(&simulator.output()).map(|row| row + ",east\n").collect();
    let save = |first_row: &str| {
        let first_row = first_row.replace("127.1.0.1", &format!("127.1.0.1:{port}"));
        site.write("devices.csv", format!("name,address,site\n{first_row}{rows}"));
    };
    save("");
    let master = start(&site);
    // Past each device's first poll, which comes early.
    std::thread::sleep(INTERVAL * 3);

    let (before, changes) = (master.scrape(), CHANGES.repeat(ROUNDS));
    let quiet = cpu_during(&master, || std::thread::sleep(INTERVAL * 2)) / 2.0;
    let cost = |(done, first_row): (usize, &&str)| {
        let spent = cpu_during(&master, || {
            save(first_row);
            std::thread::sleep(INTERVAL);
        });
        until("the change", || {
            (master.process.log().matches("has changed").count() > done).then_some(())
        });
        spent - quiet
    };
    let cost = median(changes.iter().enumerate().map(cost));
    let after = master.scrape();

    let rise = |series| after.sum(series).unwrap() - before.sum(series).unwrap();
    figure(&format!("polls during {} changes", changes.len()), rise("polls_total"), "");
    at_most("devices with a poll too few or too many", off_schedule(&before, &after) as f64, 0.0);
    at_most("polls skipped", rise("master_skipped_ticks_total"), 0.0);
    at_most("polls failed", rise("poll_failures_total"), 0.0);
    at_most("requests repeated", rise("retransmits_total"), 0.0);
    figure("CPU per change", cost / 1000.0, "ms");
    figure("peak memory", peak_mebibytes(&master.process), "MiB");
}

fn start(site: &Site) -> Master {
    let interval = INTERVAL.as_secs();
    site.write(
        "fleet.toml",
        format!("[[inventory]]\nfile = 'devices.csv'\nevery = '1s'\nlist = 'list.toml'\ninterval = '{interval}s'"),
    );
    Master::of(site.spawn(&format!("{MEASURED} marathontp master fleet.toml --listen 127.0.0.1:0")))
}

fn cpu_during(master: &Master, work: impl FnOnce()) -> f64 {
    let before = cpu(&master.process);
    work();
    cpu(&master.process) - before
}

/// Counts the devices whose polls are not one for each interval between their latest in each scrape.
fn off_schedule(before: &Scrape, after: &Scrape) -> usize {
    let rises = |series| {
        let (before, after) = (by_device(before, series), by_device(after, series));
        assert_eq!((before.len(), after.len()), (DEVICES, DEVICES), "devices with {series}");
        after
            .into_iter()
            .map(|(device, value)| (device, value - before[device]))
            .collect::<HashMap<_, _>>()
    };
    let (polls, seconds) = (rises("polls_total"), rises("last_success_timestamp_seconds"));
    let due = |device| (seconds[device] / INTERVAL.as_secs_f64()).round();
    polls.iter().filter(|&(device, &polls)| polls != due(device)).count()
}

fn by_device<'a>(scrape: &'a Scrape, series: &str) -> HashMap<&'a str, f64> {
    let start = format!("marathontp_{series}{{device=\"");
    let sample = |line: &'a str| {
        let (device, rest) = line.strip_prefix(&start)?.split_once('"')?;
        Some((device, rest.rsplit(' ').next()?.parse().ok()?))
    };
    scrape.0.lines().filter_map(sample).collect()
}
