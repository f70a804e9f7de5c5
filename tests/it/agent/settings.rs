use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::support::*;

#[test]
fn an_empty_variable_is_unset() {
    let names = [
        "METRICS",
        "LIST",
        "ALLOW_READ",
        "STATE_DIR",
        "RATE_LIMIT",
        "XTEA_KEY_FILE",
        "VERBOSE",
        "ULEP",
        "IOT",
    ];
    let empty = names.map(|name| format!("MARATHONTP_{name}=")).join(" ");
    let line = format!("env {empty} STATE_DIRECTORY= marathontp agent --listen 127.0.0.1:0");
    assert_eq!(Agent::of(Site::new().spawn(&line)).read(2), "0:St:linux-host");
}

#[test]
fn systemd_is_told_over_an_abstract_socket_too() {
    let name = format!("marathontp-test-{}", std::process::id());
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let site = Site::new();
    let _agent =
        site.spawn(&format!("env NOTIFY_SOCKET=@{name} marathontp agent --listen 127.0.0.1:0"));
    let mut room = [0; 64];
    let length = socket.recv(&mut room).unwrap();
    assert_eq!(&room[..length], b"READY=1\n");
}

#[test]
fn check_warns_of_an_empty_list() {
    let checked = Site::new().write("list.toml", "# nothing\n").run("marathontp check list.toml");
    assert!(checked.stderr.contains("warning: the list has no [[entry]]"), "{checked:?}");
    checked.ok();
}
