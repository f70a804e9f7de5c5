//! Measures our release binaries beside the kernel's floor, snmpd and snmp_exporter.
//!
//! `cargo bench --bench compare [-- agent sources master links traffic]`. It needs two cores and Debian's
//! `snmpd` and `prometheus-snmp-exporter`; `traffic` needs root. It fails if a target is missed.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot measure should stop")]

mod agent;
mod floor;
mod links;
mod master;
mod measure;
mod scraped;
mod snmp;
mod sources;
#[allow(dead_code, unused_imports, reason = "it is shared with the tests")]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod traffic;
mod work;

use std::process::ExitCode;

const PARTS: [(&str, fn()); 5] = [
    ("agent", agent::run),
    ("sources", sources::run),
    ("master", master::run),
    ("links", links::run),
    ("traffic", traffic::run),
];

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if arguments == [floor::ARGUMENT] {
        floor::serve();
    }
    // `cargo test --all-targets` runs this too, without the flag and without optimising.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let named = |name: &str| arguments.iter().any(|argument| argument == name);
    let is_all = !PARTS.iter().any(|(name, _)| named(name));
    for (name, run) in PARTS.into_iter().filter(|(name, _)| is_all || named(name)) {
        println!("\n{name}");
        run();
    }
    let missed = measure::missed_targets();
    if missed.is_empty() {
        return ExitCode::SUCCESS;
    }
    eprintln!("\nmissed targets:\n  {}", missed.join("\n  "));
    ExitCode::FAILURE
}
