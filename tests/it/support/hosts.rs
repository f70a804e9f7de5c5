//! Network namespaces, each standing for a host.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::sched::{CloneFlags, setns, unshare};

use super::Site;

/// It lasts for as long as this, or a process in it, does.
pub struct Host(File);

impl Host {
    pub fn new() -> Self {
        let host = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            Self(File::open("/proc/thread-self/ns/net").unwrap())
        });
        let host = host.join().unwrap();
        host.run(&["ip link set lo up"]);
        host
    }

    /// Does `work` on this host, where the processes and sockets that it makes then stay.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let entered = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(entered).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn run(&self, lines: &[&str]) {
        self.enter(|| lines.iter().for_each(|line| drop(Site::new().run(line).ok())));
    }

    /// A host with a bridge at 10.77.0.1/16 and fd77::1/64.
    pub fn hub() -> Self {
        let hub = Self::new();
        hub.run(&["ip link add lan type bridge mcast_snooping 0"]);
        hub.bring_up(1);
        hub
    }

    /// A new host on this hub's bridge, at 10.77.0.`number` and fd77::`number`.
    pub fn attach(&self, number: u8) -> Self {
        let host = Self::new();
        let path = format!("/proc/{}/fd/{}", std::process::id(), host.0.as_raw_fd());
        self.run(&[
            &format!("ip link add port{number} type veth peer name lan netns {path}"),
            &format!("ip link set port{number} master lan up"),
        ]);
        host.bring_up(number);
        host
    }

    fn bring_up(&self, number: u8) {
        self.run(&[
            &format!("ip link set lan address 02:00:00:00:00:{number:02x} up"),
            &format!("ip address add 10.77.0.{number}/16 broadcast + dev lan"),
            &format!("ip address add fd77::{number}/64 dev lan nodad"),
        ]);
    }
}
