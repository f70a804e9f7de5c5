//! Unplugged addresses on the sender's own subnet, whose datagrams wait for ARP in its send buffer.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use socket2::{SockRef, Type};

use crate::support::*;

const LIVE: u16 = 20;
const USUAL_SEND_BUFFER: usize = 212_992;

fn address(number: u16) -> String {
    format!("10.77.{}.{}", 4 + number / 250, 1 + number % 250)
}

fn is_live(number: u16) -> bool {
    number % 31 == 30
}

/// A hub, and one host with the live addresses among the first 620.
fn network() -> (Host, Host) {
    let hub = Host::hub();
    let host = hub.attach(2);
    for number in (0..620).filter(|&number| is_live(number)) {
        host.run(&[&format!("ip address add {}/16 dev lan", address(number))]);
    }
    (hub, host)
}

/// Does to the UDP sockets of `process` what the usual `wmem_max` would, which no namespace can
/// set. `None` if it has none yet.
#[expect(unsafe_code, reason = "no dependency wraps pidfd_getfd")]
fn shrink_send_buffers(process: &Process) -> Option<()> {
    let open = |call, first: i32, second: i32| {
        // SAFETY: both calls take only integers.
        let descriptor = i32::try_from(unsafe { libc::syscall(call, first, second, 0) }).unwrap();
        // SAFETY: unless they fail, both return a new descriptor.
        (descriptor >= 0).then(|| unsafe { OwnedFd::from_raw_fd(descriptor) })
    };
    let handle = open(libc::SYS_pidfd_open, process.id().cast_signed(), 0).unwrap();
    let descriptors =
        (3..64).filter_map(|number| open(libc::SYS_pidfd_getfd, handle.as_raw_fd(), number));
    let is_udp =
        |socket: &OwnedFd| SockRef::from(socket).r#type().is_ok_and(|ty| ty == Type::DGRAM);
    // The kernel doubles what it is asked for.
    let shrink =
        |socket| SockRef::from(&socket).set_send_buffer_size(USUAL_SEND_BUFFER / 2).unwrap();
    // One for each family: the first is set up by the time that the second exists.
    (descriptors.filter(is_udp).map(shrink).count() >= 2).then_some(())
}

fn no_live_poll_fails(protocol: &str) {
    let (site, (hub, host)) = (Site::new(), network());
    let start_agent = || host.enter(|| Agent::of(site.spawn("marathontp agent pump-station")));
    let agent = start_agent();
    let device = |number| {
        let name = if is_live(number) { "live" } else { "unplugged" };
        format!("[[device]]\nname = '{name}{number}'\naddress = '{}:50000'\n", address(number))
    };
    let defaults =
        format!("[defaults]\nprotocol = '{protocol}'\ninterval = '2s'\ntimeout = '250ms'\n");
    let master = hub.enter(|| site.master(&(defaults.clone() + &device(30))));
    shrink_send_buffers(&master.process).unwrap();
    site.write("fleet.toml", defaults + &(0..620).map(device).collect::<String>());
    master.process.reload();

    let of_live =
        |scrape: &Scrape, series: &str| scrape.values(&format!("{series}{{device=\"live"));
    let until_up = |count: u16| hub.enter(|| master.until(r#"up{device="live"#, count));
    let settled = hub.enter(|| {
        master.until_that("four polls of each", |scrape| {
            of_live(scrape, "polls_total").iter().all(|&polls| polls >= 4.0)
        })
    });
    assert_eq!(of_live(&settled, "poll_failures_total"), [0.0; LIVE as usize]);
    assert!(settled.sum(r#"master_send_errors_total{reason="buffer_full""#) > Some(0.0));

    drop(agent);
    until_up(0);
    let _agent = start_agent();
    let before = of_live(&hub.enter(|| master.scrape()), "poll_failures_total");
    let after = of_live(&until_up(LIVE), "poll_failures_total");
    assert!(
        before.iter().zip(after).all(|(before, after)| after <= before + 1.0),
        "only a poll under way may fail"
    );
}

#[test]
#[ignore = "needs root"]
fn unplugged_neighbours_fail_no_live_poll_on_1_0() {
    no_live_poll_fails("1.0");
}

#[test]
#[ignore = "needs root"]
fn unplugged_neighbours_fail_no_live_poll_on_1_1() {
    no_live_poll_fails("1.1");
}

#[test]
#[ignore = "needs root"]
fn a_fast_sweep_among_unplugged_neighbours_finds_every_device() {
    let (site, (hub, host)) = (Site::new(), network());
    let _agent = host.enter(|| Agent::of(site.spawn("marathontp agent pump-station")));
    let sweep =
        hub.enter(|| site.spawn("marathontp discover 10.77.4.0/22 --rate 1000 --retries 0"));
    until("its sockets", || shrink_send_buffers(&sweep));
    assert_eq!(sweep.finish().ok().lines().count(), 1 + usize::from(LIVE));
}

#[test]
#[ignore = "needs root and tc"]
fn a_send_buffer_that_never_drains_leaves_no_device_up() {
    let (site, hub) = (Site::new(), Host::hub());
    let host = hub.attach(2);
    host.run(&["ip route add local 10.78.0.0/16 dev lo"]);
    hub.run(&["ip route add 10.78.0.0/16 via 10.77.0.2"]);
    let _agent = host.enter(|| Agent::of(site.spawn("marathontp agent pump-station")));
    let rows: String =
        (0..400).map(|at| format!("d{at},10.78.{}.{}\n", at / 200, 1 + at % 200)).collect();
    site.write("devices.csv", format!("name,address\n{rows}"));
    hub.enter(|| {
        let master = site.master("[[inventory]]\nfile = 'devices.csv'\ninterval = '1s'");
        master.until("up", 400);
        shrink_send_buffers(&master.process).unwrap();
        site.run("tc qdisc add dev lan root tbf rate 8bit burst 1600 limit 10mb").ok();
        master.until("up", 0);
        master.process.logged("cannot send");
    });
}
