//! What an agent does with its keys, and what it lets a link do.

use crate::support::*;

const FLEET: &str = "write-token-file = 'token'\n[iot]\nlisten = '127.0.0.1:0'\n\
    [[device]]\nname = 'a'\nlist = 'list.toml'\niot-key-file = 'masters-key'";

fn dial_in(site: &Site, agents_key: &str) -> (Master, Agent) {
    site.write("token", "letmein").write("masters-key", "right").write("key", agents_key);
    site.list(&[
        ("fed", "byte", "access = 'local-write'\nvalue = 1"),
        ("set", "byte", "access = 'read-write'"),
    ]);
    let master = site.master(FLEET);
    let address = master.process.logged("listening for IoT Protocol on ");
    (master, site.agent(&format!("list.toml --iot {address} --iot-device a --iot-key-file key")))
}

#[test]
fn a_link_through_loopback_is_not_local() {
    let site = Site::new();
    let (master, agent) = dial_in(&site, "right");
    master.until("fed", 1);
    site.write_via(&master, "a fed=2 set=2").fails(1, &["1 value was not written"]);
    assert_eq!([agent.read(100), agent.read(101)], ["0:By:1", "0:By:2"]);
}

#[test]
fn a_reload_dials_again_with_a_replaced_key() {
    let site = Site::new();
    let (master, agent) = dial_in(&site, "wrong");
    master.process.logged("wrong key");
    site.write("key", "right");
    agent.process.reload();
    master.until("up", 1);
    site.write("key", "wrong");
    agent.process.reload();
    master.until("up", 0);
}

#[test]
fn a_reload_replaces_the_xtea_key_unless_the_new_one_is_bad() {
    let site = Site::new();
    let agent = site
        .write("key", "old")
        .write("old", "old")
        .write("new", "new")
        .agent("--xtea-key-file key");
    let read = |keys: &str| {
        site.run(&format!(
            "marathontp read {} 0 --protocol 1.1 --xtea-key-file {keys}",
            agent.address
        ))
    };
    site.write("key", "");
    assert!(agent.process.reload().contains("not reloaded"));
    read("old").ok();
    site.write("key", "new");
    agent.process.reload();
    read("old --timeout 20ms").fails(1, &["no answer"]);
    read("new").ok();
}
