//! Cores, clocks and the printed lines.

use std::sync::Mutex;
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::support::{BINARY, Process};

/// Starts a command line on the core for what is measured.
pub const MEASURED: &str = "taskset -c 0";

/// The most CPU that a read or a poll may take, as a multiple of the baseline's.
pub const MOST_OF_BASELINE: f64 = 1.2;

static MISSED_TARGETS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Moves this thread, and all that it starts, to the other core.
pub fn keep_aside() {
    let mut cores = CpuSet::new();
    cores.set(1).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cores).unwrap();
}

/// The build that is measured: this checkout's, unless the environment names another.
pub fn binary() -> String {
    std::env::var("MARATHONTP_BENCH_BINARY").unwrap_or(BINARY.to_owned())
}

/// The earlier build beside which it is measured.
pub fn baseline() -> String {
    std::env::var("MARATHONTP_BENCH_BASELINE")
        .expect("set MARATHONTP_BENCH_BASELINE to the absolute path of an earlier release build")
}

/// Has the kernel read `programs` from disk again, as after a boot. A file that was just written is
/// cached in large pieces, and each counts as resident whole once a byte of it is used.
pub fn uncache(programs: &[&str]) {
    for program in programs {
        let file = std::fs::File::open(program).unwrap();
        file.sync_all().unwrap();
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    }
}

/// Microseconds that all its threads have spent, in the program and in the kernel.
pub fn cpu(process: &Process) -> f64 {
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(process.id().cast_signed())).unwrap();
    Duration::from(clock.now().unwrap()).as_secs_f64() * 1e6
}

pub fn peak_kibibytes(process: &Process) -> f64 {
    process.status("VmHWM") as f64
}

pub fn peak_mebibytes(process: &Process) -> f64 {
    peak_kibibytes(process) / 1024.0
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub fn figure(what: &str, value: f64, unit: &str) {
    println!("  {what:<58}{value:>10.2} {unit}");
}

pub fn at_most(what: &str, value: f64, target: f64) {
    judge(what, value, &format!("≤ {target}"), value <= target);
}

pub fn at_least(what: &str, value: f64, target: f64) {
    judge(what, value, &format!("≥ {target}"), value >= target);
}

fn judge(what: &str, value: f64, target: &str, is_met: bool) {
    figure(what, value, &format!("(target {target}: {})", if is_met { "met" } else { "MISSED" }));
    if !is_met {
        MISSED_TARGETS.lock().unwrap().push(format!("{what}: {value:.2}, not {target}"));
    }
}

pub fn missed_targets() -> Vec<String> {
    MISSED_TARGETS.lock().unwrap().clone()
}
