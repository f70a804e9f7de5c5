//! ULEP and IoT Protocol, from a real agent to a real master.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

pub const KEY: &str = "sixteen-byte-key";

pub struct Link {
    pub protocol: &'static str,
    /// The start of its table in the fleet file.
    pub table: &'static str,
    pub device: &'static str,
    /// The agent's flags, with words in capitals for the master's address, its id and its key.
    pub flags: &'static str,
}

pub const ULEP: Link = Link {
    protocol: "ULEP",
    table: "[ulep]\nkey-file = 'key'",
    device: "ulep-id = 1",
    flags: "--ulep MASTER --ulep-id ID --ulep-key-file KEY",
};
pub const IOT: Link = Link {
    protocol: "IoT Protocol",
    table: "[iot]",
    device: "iot-key-file = 'key'",
    flags: "--iot MASTER --iot-device pump-ID --iot-key-file KEY",
};

impl Link {
    /// A master, and where it listens for this link.
    fn master(&self, site: &Site, listen: &str, settings: &str) -> (Master, String) {
        site.write("key", KEY).write("token", "letmein").write("wrong", KEY.to_uppercase());
        let Self { table, device, .. } = self;
        let master = site.master(&format!(
            "write-token-file = 'token'\n{table}\nlisten = '{listen}'\n{settings}\n\
             [[device]]\nname = 'pump-1'\nlist = 'pump-station'\n{device}"
        ));
        let address = master.process.logged(&format!("listening for {} on ", self.protocol));
        (master, address)
    }

    fn agent(&self, site: &Site, master: &str, (id, key): (&str, &str), flags: &str) -> Agent {
        let login = self.flags.replace("MASTER", master).replace("ID", id).replace("KEY", key);
        site.agent(&format!("pump-station {login} {flags}"))
    }

    fn goes_through_its_life(&self, site: &Site, settings: &str, flags: &str, outcome: &str) {
        // An address that no outgoing connection takes a port on, for the restart.
        let (master, address) = self.master(site, "127.0.0.2:0", settings);
        master.until("up", 0);
        let agent = self.agent(site, &address, ("1", "key"), flags);
        master.until(r#"notice_info{device="pump-1",value="In service"}"#, 1);
        agent.write(101, -123456);
        master.until("pressure_pascals", -123456);

        let notice = "é".repeat(120);
        let ran = site.write_via(&master, &format!("pump-1 level_setpoint=2.5 notice={notice}"));
        assert!(ran.stdout.contains(outcome), "{ran:?}");
        assert_eq!(
            ran.status,
            Some((outcome == "delivered").into()),
            "0 only if it is known to be done"
        );
        master.until(&format!(r#"notice_info{{device="pump-1",value="{notice}"}}"#), 1);
        assert_eq!(agent.read(110), "0:Si:2.5");
        assert!(master.process.reload().contains("reloaded: 1 device"));
        assert_eq!(master.scrape().sum("level_setpoint_meters"), Some(2.5));

        drop(master);
        let (master, _) = self.master(site, &address, settings);
        master.until("level_setpoint_meters", 2.5);
        let agent = agent.process.stop(Signal::SIGTERM);
        assert_eq!(master.until("up", 0).sum("level_setpoint_meters"), None);
        site.write_via(&master, "pump-1 enabled=true").fails(1, &["not connected"]);
        assert!(!(master.process.log() + &agent.stderr).contains(KEY));
        agent.ok();
    }
}

/// As `openssl req -x509` does: an authority that names no host.
fn certify(site: &Site, name: &str) {
    let (mut params, key) =
        (rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    site.write(&format!("{name}.crt"), params.self_signed(&key).unwrap().pem())
        .write(&format!("{name}.key"), key.serialize_pem());
}

#[test]
fn ulep() {
    ULEP.goes_through_its_life(&Site::new(), "", "", "delivered");
}

#[test]
fn ulep_of_the_old_revision() {
    ULEP.goes_through_its_life(
        &Site::new(),
        "revision = 'old'",
        "--ulep-revision old",
        "delivered",
    );
}

#[test]
fn a_string_keeps_its_reserved_characters() {
    for link in [ULEP, IOT] {
        let site = Site::new();
        // A file takes the place of the built-in list of its name.
        let entry = "index = 100\nname = 'text'\ntype = 'string'\ntopic = 1";
        site.write("pump-station", format!("[[entry]]\n{entry}\nsource = {{ file = 'text' }}"));
        site.write("text", "a:b{c}");
        let (master, address) = link.master(&site, "127.0.0.1:0", "");
        let agent = link.agent(&site, &address, ("1", "key"), "");
        let scrape = master.until("text_info", 1);
        assert!(scrape.0.contains(r#"value="a:b{c}""#), "{}", link.protocol);
        assert_eq!(agent.read(100), "0:St:a：b｛c｝");
    }
}

#[test]
fn iot_in_parts() {
    IOT.goes_through_its_life(&Site::new(), "buffer-size = 128", "", "code 0");
}

#[test]
fn iot_over_tls() {
    let site = Site::new();
    certify(&site, "master");
    let tls = "tls-cert-file = 'master.crt'\ntls-key-file = 'master.key'";
    IOT.goes_through_its_life(&site, tls, "--iot-ca-file master.crt", "code 0");

    certify(&site, "other");
    let (master, address) = IOT.master(&site, "127.0.0.2:0", tls);
    IOT.agent(&site, &address, ("1", "key"), "--iot-ca-file other.crt")
        .process
        .logged("certificate");
    IOT.agent(&site, &address, ("1", "key"), "").process.logged("is down");
    site.write("fleet.toml", site.read("fleet.toml").replace("master.key", "other.key"));
    assert!(master.process.reload().contains("not reloaded"));
    assert_eq!(master.scrape().sum("up"), Some(0.0));
}

#[test]
fn one_way_ulep_reports_and_takes_no_writes() {
    let site = Site::new();
    let (master, address) = ULEP.master(&site, "127.0.0.1:0", "");
    let _agent = ULEP.agent(&site, &address, ("1", "key"), "--ulep-one-way");
    master.until("motor_speed_rpm", 1450);
    site.write_via(&master, "pump-1 enabled=false").fails(1, &["one-way"]);
}

#[test]
fn a_write_over_a_link_is_under_the_entrys_usual_rules() {
    let site = Site::new();
    let (master, address) = IOT.master(&site, "127.0.0.1:0", "");
    let agent = IOT.agent(&site, &address, ("1", "key"), "--allow-write 127.0.0.9");
    master.until("up", 1);
    site.write_via(&master, "pump-1 enabled=false").fails(1, &["code 2"]);
    agent.process.logged("not covered by --allow-write");
    drop(agent);
    master.until("up", 0);
    let agent = IOT.agent(&site, &address, ("1", "key"), "");
    master.until("up", 1);
    site.write_via(&master, "pump-1 level_setpoint=70").fails(1, &["code 2"]);
    agent.process.logged("above the maximum");
}

#[test]
fn failed_logins_and_bad_frames_leave_a_live_device_alone_and_a_new_key_ends_it() {
    for link in [ULEP, IOT] {
        let site = Site::new();
        let (master, address) = link.master(&site, "127.0.0.1:0", "");
        let agent = link.agent(&site, &address, ("1", "key"), "");
        agent.write(102, 7);
        master.until("motor_speed_rpm", 7);
        for (login, cause) in
            [(("1", "wrong"), "gave the wrong key"), (("2", "key"), "is not in the fleet")]
        {
            link.agent(&site, &address, login, "").process.logged("refused");
            master.process.logged(cause);
        }
        let mut browser = TcpStream::connect(&address).unwrap();
        browser.set_read_timeout(Some(PATIENCE)).unwrap();
        browser.write_all(&b"GET / HTTP/1.1\r\n".repeat(9)).unwrap();
        assert_eq!(browser.read(&mut [0]).unwrap_or(0), 0);
        master.process.logged("a bad frame");
        let scrape = master.scrape();
        assert_eq!(
            (scrape.sum("motor_speed_rpm"), scrape.sum("master_link_ended_total")),
            (Some(7.0), None)
        );

        site.write("key", "another-16-bytes");
        master.process.reload();
        agent.process.logged("refused");
        assert_eq!(master.scrape().sum("up"), Some(0.0));
    }
}

#[test]
fn after_a_reload_of_either_list_the_master_has_just_what_the_agent_serves() {
    let entries = [("a", "byte", "topic = 1\nvalue = 1"), ("b", "byte", "topic = 2\nvalue = 2")];
    for link in [ULEP, IOT] {
        let (site, device) = (Site::new(), Site::new());
        // A file goes before the built-in list of its name.
        let install = |site: &Site, entries| {
            site.write("pump-station", site.list(entries).read("list.toml"));
        };
        install(&site, &entries[..1]);
        install(device.write("key", KEY), &entries);
        let (master, address) = link.master(&site, "127.0.0.1:0", "");
        let agent = link.agent(&device, &address, ("1", "key"), "");
        master.until("a{", 1);

        install(&site, &entries);
        master.process.reload();
        master.until("b{", 2);

        install(&device, &entries[..1]);
        agent.process.reload();
        master.until_that("b to go", |scrape| {
            (scrape.sum("a{"), scrape.sum("b{")) == (Some(1.0), None)
        });
    }
}

#[test]
fn a_new_connection_replaces_the_old_and_the_silent_give_way() {
    let site = Site::new();
    drop(ULEP.master(&site, "127.0.0.1:0", ""));
    let master = Master::of(
        site.spawn("prlimit --nofile=160 marathontp master fleet.toml --listen 127.0.0.1:0"),
    );
    let address = master.process.logged("listening for ULEP on ");
    let dial = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(bytes).unwrap();
        stream
    };
    let login = [b"\x20\0\0\0\x01", KEY.as_bytes(), b"\x41\x00\x01"].concat();
    let mut old = dial(&[&login[..], b"1"].concat());
    master.until("tank_level_meters", 1);
    let _silent: Vec<_> = (0..300).map(|_| dial(b"")).collect();
    let _new = dial(&[&login[..], b"2"].concat());
    master.until("tank_level_meters", 2);

    let mut received = Vec::new();
    old.read_to_end(&mut received).unwrap();
    assert_eq!((received, master.scrape().sum("up")), (b"\x00\x81\x00\xC0".into(), Some(1.0)));
}

#[test]
fn shards_on_one_host_share_a_file_and_keep_a_connection_while_its_inventory_changes() {
    for (link, flag, column, cell) in
        [(ULEP, "--ulep-listen", "ulep-id", "1"), (IOT, "--iot-listen", "iot-key-file", "key")]
    {
        let site = Site::new();
        let rows = format!("name,address,{column}\npump-1,,{cell}\n");
        let (_whole, taken) = link.master(&site, "127.0.0.1:0", "");
        let inventory = "[[inventory]]\nfile = 'd.csv'\nlist = 'pump-station'\nevery = '50ms'";
        site.write("d.csv", &rows)
            .write("fleet.toml", format!("{}\nlisten = '{taken}'\n{inventory}", link.table));

        let holds = |shard: &&str| {
            site.run(&format!("marathontp check fleet.toml --shard {shard}"))
                .ok()
                .contains("1 device")
        };
        let shard = ["0/2", "1/2"].into_iter().find(holds).unwrap();
        let line = format!("marathontp master fleet.toml --listen 127.0.0.1:0 --shard {shard}");
        site.run(&line).fails(1, &["a port of its own", flag]);
        let master = Master::of(site.spawn(&format!("{line} {flag} 127.0.0.1:0")));
        let address = master.process.logged(&format!("listening for {} on ", link.protocol));
        let _agent = link.agent(&site, &address, ("1", "key"), "");
        master.until("level_setpoint_meters", 4.5);

        site.write("d.csv", rows + "other,127.0.0.1:9,\n");
        let scrape = master.until("master_inventory_devices", 2);
        assert_eq!(scrape.sum("level_setpoint_meters"), Some(4.5));
        assert_eq!(scrape.sum("master_link_ended_total").unwrap_or(0.0), 0.0);
    }
}
