use std::io;
use std::path::Path;

use libc::{EACCES, EIO, ENOENT, EPERM, EROFS};

use super::diagnosis::Sandbox;
use super::resolve::resolve;
use crate::list::Program;

const TEMPORARY_USER: u32 = 62000;

const HOST: &str = "\
20 1 254:0 / / rw,relatime shared:1 - ext4 /dev/vda rw
21 20 0:5 / /dev rw,nosuid shared:2 - devtmpfs udev rw,mode=755
22 20 0:20 / /proc rw - proc proc rw,hidepid=invisible";

const CONTAINER: &str = "\
20 1 0:40 / / ro,relatime - overlay overlay rw
21 20 0:41 / /dev rw,nosuid - tmpfs tmpfs rw,mode=755";

const SHIPPED: &str = r"20 1 254:0 / / ro,nosuid shared:9 master:1 - ext4 /dev/vda rw
21 20 0:41 / /dev ro,nosuid,noexec - tmpfs tmpfs rw,mode=755
22 21 0:23 / /dev/shm rw,nosuid - tmpfs tmpfs rw
23 20 0:42 / /proc rw,nosuid - proc proc rw,hidepid=invisible
24 20 0:19 / /sys ro,nosuid - sysfs sysfs rw
25 20 0:21 /systemd/inaccessible/dir /home ro,nosuid - tmpfs tmpfs rw,mode=755
26 20 0:21 /systemd/inaccessible/dir /usr/lib/modules ro,nosuid - tmpfs tmpfs rw,mode=755
27 20 254:0 /tmp/systemd-private-1-a.service-x/tmp /tmp rw,nosuid - ext4 /dev/vda rw
28 20 254:0 /var/tmp/systemd-private-1-a.service-y/tmp /var/tmp rw,nosuid - ext4 /dev/vda rw
29 27 254:0 /tmp/shared\040dir /tmp/shared\040dir rw - ext4 /dev/vda rw
30 20 7:0 / /media/disc ro - iso9660 /dev/sr0 ro";

/// With files.conf, processes.conf and a drop-in for devices.
const OPENED: &str = "\
20 1 254:0 / / ro,nosuid - ext4 /dev/vda rw
21 20 0:5 / /dev rw,nosuid - devtmpfs udev rw,mode=755
23 20 0:42 / /proc rw,nosuid - proc proc rw
26 20 0:21 /systemd/inaccessible/dir /usr/lib/modules ro,nosuid - tmpfs tmpfs rw,mode=755
27 20 254:0 /tmp/systemd-private-1-a.service-x/tmp /tmp rw,nosuid - ext4 /dev/vda rw
28 27 254:0 /tmp /tmp rw,nosuid - ext4 /dev/vda rw";

fn shipped() -> Sandbox {
    Sandbox::new(SHIPPED, TEMPORARY_USER, std::iter::empty()).unwrap()
}

fn opened() -> Sandbox {
    Sandbox::new(OPENED, 999, ["video".to_owned()].into_iter()).unwrap()
}

/// `words` is empty if the sandbox is not to blame.
#[track_caller]
fn assert_says(obstacle: Option<impl ToString>, words: &str, case: &str) {
    let said = obstacle.map(|obstacle| obstacle.to_string()).unwrap_or_default();
    assert!(said.contains(words) && said.is_empty() == words.is_empty(), "{case}: `{said}`");
    if let Some((_, name)) = said.split_once("/usr/share/marathontp/") {
        assert!(Path::new(env!("CARGO_MANIFEST_DIR")).join("systemd").join(name).exists());
    }
}

#[test]
fn a_host_and_a_container_are_no_sandbox() {
    for mountinfo in [HOST, CONTAINER, "", "1 2 - 3"] {
        assert!(Sandbox::new(mountinfo, TEMPORARY_USER, std::iter::empty()).is_none());
    }
}

#[test]
fn a_file_is_explained_only_while_the_sandbox_is_in_its_way() {
    for (path, errno, as_shipped, once_opened) in [
        ("/tmp/level", ENOENT, "hides the host's /tmp;", ""),
        ("/srv/../var/tmp/level", ENOENT, "hides the host's /var/tmp;", ""),
        ("/tmpfiles/level", ENOENT, "", ""),
        ("/tmp/shared dir/level", ENOENT, "", ""),
        ("/tmp/level", EIO, "", ""),
        ("/home/pi/level", EACCES, "hides the host's /home;", "User="),
        ("/usr/lib/modules/x", EACCES, "no shipped drop-in", "no shipped drop-in"),
        ("/dev/ttyUSB9", ENOENT, "serial.conf", ""),
        ("/dev/serial/by-id/x", EACCES, "serial.conf", "serial.conf"),
        ("/dev/i2c-9", EACCES, "i2c.conf", "i2c.conf"),
        ("/dev/vcio", EACCES, "raspberry-pi.conf", "User="),
        ("/dev/nvme9n1", EPERM, "smart-nvme.conf", "smart-nvme.conf"),
        ("/dev/hidraw9", EPERM, "this device", "this device"),
        ("/dev/shm/level", ENOENT, "", ""),
        ("/sys/devices/x/gpio/gpio17/value", EROFS, "gpio.conf", "gpio.conf"),
        ("/srv/gpio/relay", EROFS, "ReadWritePaths=", "ReadWritePaths="),
        ("/media/disc/relay", EROFS, "", "ReadWritePaths="),
        ("/srv/level", EACCES, "SupplementaryGroups=", "SupplementaryGroups="),
        ("/proc/1/stat", ENOENT, "processes.conf", ""),
        ("/proc/misspelt", ENOENT, "", ""),
    ] {
        let error = io::Error::from_raw_os_error(errno);
        assert_says(shipped().explain_file(Path::new(path), &error), as_shipped, path);
        assert_says(opened().explain_file(Path::new(path), &error), once_opened, path);
    }
}

fn program(words: &[&str]) -> Program {
    let arguments = words[1..].iter().map(|&word| word.to_owned()).collect();
    Program { path: words[0].into(), arguments, directory: None }
}

#[test]
fn a_command_is_explained_by_what_it_names() {
    let cases: &[(&[&str], &str, &str, &str)] = &[
        (&["cat", "/tmp/no-such-level"], "", "files.conf", ""),
        (&["probe", "--port=/dev/ttyUSB9"], "", "serial.conf", ""),
        (&["probe"], "cannot open '/home/pi/x': No such file", "files.conf", ""),
        (&["probe"], "/dev/i2c-9: Permission denied", "i2c.conf", "i2c.conf"),
        (&["tee", "/srv/x"], "/srv/x: Read-only file system", "ReadWrite", "ReadWrite"),
        (&["/bin/probe", "/etc/x"], "login: Permission denied", "", ""),
        (&["sh", "-c", "probe 2>/dev/null"], "", "", ""),
        (&["sh", "-c", "gpioset 0 17=1"], "", "gpio.conf", "gpio.conf"),
        (&["/usr/bin/vcgencmd", "measure_temp"], "", "raspberry-pi.conf", ""),
        (&["smartctl", "-j", "/dev/sdz"], "", "smart-disk.conf", "smart-disk.conf"),
        (&["pgrep", "-c", "sshd"], "", "processes.conf", ""),
        (&["systemctl", "is-active", "x"], "Failed to retrieve unit state", "systemctl.conf", ""),
        (&["systemctl", "is-active", "x"], "", "", ""),
    ];
    for &(words, complaint, as_shipped, once_opened) in cases {
        let (case, error) = (words.join(" "), io::Error::other(format!("status 1: {complaint}")));
        assert_says(shipped().explain_command(&program(words), &error), as_shipped, &case);
        assert_says(opened().explain_command(&program(words), &error), once_opened, &case);
    }
}

#[test]
fn a_command_that_did_not_start_or_end_is_not_blamed_on_its_arguments() {
    let explain = |words, error| shipped().explain_command(&program(words), &error);
    let errno = io::Error::from_raw_os_error;
    assert_says(explain(&["/home/pi/probe"], errno(EACCES)), "files.conf", "hidden");
    assert_says(explain(&["smartctl", "/dev/sdz"], errno(ENOENT)), "", "not installed");
    assert_says(explain(&["vcgencmd"], io::ErrorKind::TimedOut.into()), "", "hung");
}

#[test]
fn only_a_private_directory_diverts_a_write() {
    assert_says(shipped().diverts(Path::new("/var/tmp/relay")), "files.conf", "private");
    assert_says(shipped().diverts(Path::new("/tmp/shared dir/relay")), "", "bound");
    assert_says(opened().diverts(Path::new("/tmp/relay")), "", "opened");
}

#[test]
fn links_are_followed_to_what_is_not_there_and_not_for_ever() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name| directory.path().canonicalize().unwrap().join(name);
    for (link, target) in [("near", "far"), ("far", "/absent/deep"), ("circle", "circle")] {
        std::os::unix::fs::symlink(target, at(link)).unwrap();
    }
    assert_eq!(resolve(&at("near/../level")), Path::new("/absent/level"));
    assert_eq!(resolve(&at("circle")), at("circle"));
}

#[test]
fn a_group_is_named_by_its_id_and_not_by_a_member() {
    let name =
        |id: u32| super::diagnosis::group_name("+\nroot:x:0:20\ndialout:x:20:pi\n", id.into());
    assert_eq!([name(20), name(2)], [Some("dialout".to_owned()), None]);
}
