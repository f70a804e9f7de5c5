//! What a running master spends on a poll.

use std::time::{Duration, Instant};

use crate::measure::cpu;
use crate::scraped::{self, Expected};
use crate::support::{Master, Scrape};

/// As in the fleet files.
pub const INTERVAL: Duration = Duration::from_secs(5);

pub fn sleep_until(time: Instant) {
    std::thread::sleep(time.saturating_duration_since(Instant::now()));
}

pub fn answered(scrape: &Scrape) -> f64 {
    scrape.sum("polls_total").unwrap_or(0.0) - scrape.sum("poll_failures_total").unwrap_or(0.0)
}

/// Microseconds of each one's CPU for a poll, with one `scrape` in each interval. They run at once
/// on one core, so that a drift in the machine's speed falls on all alike.
pub fn costs<const N: usize>(
    masters: [(&Master, Expected); N],
    intervals: u32,
    scrape: impl Fn(&Master) -> Scrape,
) -> [f64; N] {
    let begun = Instant::now();
    let marks: Vec<_> = (0..=intervals)
        .map(|turn| {
            sleep_until(begun + INTERVAL * turn);
            masters.map(|(master, expected)| {
                let (cpu, scrape) = (cpu(&master.process), scrape(master));
                scraped::check_for(&scrape, expected);
                (cpu, answered(&scrape))
            })
        })
        .collect();
    let (first, last) = (marks[0], marks[marks.len() - 1]);
    std::array::from_fn(|at| (last[at].0 - first[at].0) / (last[at].1 - first[at].1))
}
