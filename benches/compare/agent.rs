//! The agent beside the floor and snmpd.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::measure::*;
use crate::support::{Agent, Caller, Process, shipped};
use crate::{floor, snmp, work};

const IN_FLIGHT: u32 = 32;
/// Many short ones, since the machine's speed changes within a second.
pub const ROUNDS: usize = 61;
const ROUND: Duration = Duration::from_millis(150);
const IDLE: Duration = Duration::from_secs(10);

pub fn run() {
    let site = work::site();
    let agent_only =
        std::env::var("MARATHONTP_BENCH_AGENT_ONLY_BINARY").unwrap_or_else(|_| build_agent_only());
    uncache(&[&binary(), &agent_only, "/usr/sbin/snmpd"]);
    keep_aside();
    let start = |binary: &str| {
        Agent::of(site.spawn(&format!("{MEASURED} {binary} agent list.toml --listen 127.0.0.1:0")))
    };
    let (full, small) = (start(&binary()), start(&agent_only));
    let (snmpd, snmpd_address) = snmp::start_snmpd(&site, MEASURED);
    let this = std::env::current_exe().unwrap();
    let echo = site.spawn(&format!("{MEASURED} {} {}", this.display(), floor::ARGUMENT));
    let echo_address = echo.printed("echoing on ").parse().unwrap();

    let (request, answer, [get, response]) =
        (work::REQUEST.as_bytes(), work::ANSWER.as_bytes(), snmp::exchange());
    // In turns, so that a drift in the machine's speed falls on all alike.
    let round = |_| {
        [
            cost(&echo, echo_address, request, request),
            cost(&full.process, full.address, request, answer),
            cost(&snmpd, snmpd_address, &get, &response),
        ]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    for (at, name) in ["the floor", "agent", "snmpd"].into_iter().enumerate() {
        figure(
            &format!("CPU per read: {name}"),
            median(rounds.iter().map(|costs| costs[at])),
            "µs",
        );
    }
    at_most("agent / floor", median(rounds.iter().map(|[floor, agent, _]| agent / floor)), 1.2);
    at_least("snmpd / agent", median(rounds.iter().map(|[_, agent, snmpd]| snmpd / agent)), 8.0);

    cost(&small.process, small.address, request, answer);
    let peaks = [("snmpd", &snmpd), ("agent", &full.process), ("agent-only build", &small.process)]
        .map(|(name, process)| {
            figure(&format!("peak memory: {name}"), peak_kibibytes(process) / 1024.0, "MiB");
            peak_kibibytes(process)
        });
    at_least("snmpd / agent", peaks[0] / peaks[1], 2.0);
    at_least("snmpd / agent-only build", peaks[0] / peaks[2], 3.0);
    at_most(
        "agent-only binary, MB",
        std::fs::metadata(&agent_only).unwrap().len() as f64 / 1e6,
        3.0,
    );

    let before = wake_ups(&full.process);
    std::thread::sleep(IDLE);
    at_most(
        &format!("wake-ups of an idle agent in {IDLE:?}"),
        wake_ups(&full.process) - before,
        0.0,
    );
}

fn build_agent_only() -> String {
    let directory = shipped("target/agent-only");
    let mut build = Command::new(env!("CARGO"));
    build
        .args(["build", "--quiet", "--release", "--no-default-features", "--features=keys"])
        .arg("--target-dir")
        .arg(&directory);
    assert!(build.status().unwrap().success());
    directory.join("release/marathontp").display().to_string()
}

/// Microseconds of the server's CPU for each request. Every answer is checked.
fn cost(server: &Process, address: SocketAddr, request: &[u8], answer: &[u8]) -> f64 {
    cost_where(server, address, |_| request, |received| received == answer)
}

/// `request` is given how many have gone before.
pub fn cost_where<R: AsRef<[u8]>>(
    server: &Process,
    address: SocketAddr,
    request: impl Fn(u32) -> R,
    is_answer: impl Fn(&[u8]) -> bool,
) -> f64 {
    let (Caller(socket), mut room) = (Caller::new("127.0.0.1", address), [0; 1024]);
    let (start, cpu_before) = (Instant::now(), cpu(server));
    let (mut sent, mut received) = (0, 0);
    while received < sent || sent == 0 {
        while sent < received + IN_FLIGHT && start.elapsed() < ROUND {
            socket.send(request(sent).as_ref()).unwrap();
            sent += 1;
        }
        let length = socket.recv(&mut room).unwrap();
        assert!(is_answer(&room[..length]), "{}", room[..length].escape_ascii());
        received += 1;
    }
    (cpu(server) - cpu_before) / f64::from(received)
}

fn wake_ups(process: &Process) -> f64 {
    let of_thread = |thread: std::fs::DirEntry| {
        let figures = std::fs::read_to_string(thread.path().join("schedstat")).unwrap();
        figures.split_whitespace().nth(2).unwrap().parse::<f64>().unwrap()
    };
    std::fs::read_dir(format!("/proc/{}/task", process.id()))
        .unwrap()
        .flatten()
        .map(of_thread)
        .sum()
}
