//! Compares a scrape with a file of released series.
//!
//! The file is Prometheus text, in which `*` stands for any value of a sample or a label.

use std::collections::BTreeMap;
use std::time::Instant;

use super::data;
use crate::support::{PATIENCE, Scrape, until};

struct Sample<'a> {
    name: &'a str,
    labels: BTreeMap<&'a str, &'a str>,
    value: &'a str,
}

impl<'a> Sample<'a> {
    /// Enough for label values without quotes in them.
    fn parse(line: &'a str) -> Option<Self> {
        let (series, value) = line.rsplit_once(' ').filter(|_| !line.starts_with('#'))?;
        let (name, labels) =
            series.strip_suffix("\"}").unwrap_or(series).split_once('{').unwrap_or((series, ""));
        let labels = labels.split("\",").filter_map(|label| label.split_once("=\"")).collect();
        Some(Self { name, labels, value })
    }

    fn is_kept_by(&self, today: &Self) -> bool {
        let has_label = |(name, value): (&&str, &&str)| {
            today.labels.get(name).is_some_and(|found| *value == "*" || found == value)
        };
        let has_value = self.value == "*" || self.value.parse::<f64>() == today.value.parse();
        self.name == today.name && has_value && self.labels.iter().all(has_label)
    }
}

/// Waits for a scrape that has each series of `file`, and each of its TYPE and HELP lines.
#[track_caller]
pub fn expect(file: &str, scrape: impl Fn() -> Scrape) {
    let released = data::text(file);
    let start = Instant::now();
    until(file, || {
        let Scrape(today) = scrape();
        let missing = missing_lines(&released, &today);
        // Ahead of `until`, which could not say what is missing.
        let is_late = start.elapsed() > PATIENCE / 2;
        assert!(
            missing.is_empty() || !is_late,
            "{today}\nlacks, of {file}:\n{}",
            missing.join("\n")
        );
        missing.is_empty().then_some(())
    });
}

fn missing_lines<'a>(released: &'a str, today: &'a str) -> Vec<&'a str> {
    let samples: Vec<_> = today.lines().filter_map(Sample::parse).collect();
    let is_missing = |line: &&str| match Sample::parse(line) {
        Some(released) => !samples.iter().any(|sample| released.is_kept_by(sample)),
        None => {
            (line.starts_with("# TYPE") || line.starts_with("# HELP"))
                && !today.lines().any(|found| found == *line)
        }
    };
    released.lines().filter(is_missing).collect()
}
