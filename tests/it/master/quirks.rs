//! Devices that are not ours, as the master and the tools meet them.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use marathontp::wire::{Body, Elements, Packet, Value, XteaKey};

use crate::support::*;

/// Answers until the tests end. It keeps the ports that it was asked from.
struct Device {
    address: SocketAddr,
    ports: Arc<Mutex<HashSet<u16>>>,
}

impl Device {
    fn new(answer: impl Fn(&[u8]) -> Vec<u8> + Send + 'static) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let device = Self { address: socket.local_addr().unwrap(), ports: Arc::default() };
        let (ports, mut request) = (Arc::clone(&device.ports), [0; 200]);
        std::thread::spawn(move || {
            while let Ok((length, sender)) = socket.recv_from(&mut request) {
                ports.lock().unwrap().insert(sender.port());
                socket.send_to(&answer(&request[..length]), sender).unwrap();
            }
        });
        device
    }

    fn with_colons() -> Self {
        Self::with_reading("0:St:12:30")
    }

    /// It answers index 100 with `reading`.
    fn with_reading(reading: &'static str) -> Self {
        Self::new(move |request| {
            let request = str::from_utf8(request).unwrap().trim_end_matches('}');
            let fields: Vec<_> = request.split(':').collect();
            let readings = fields[4..].iter().map(|&index| match index {
                "1" => "0:St:02:00:aa",
                "2" => "0:St:clock",
                "100" => reading,
                _ => "0:By:3",
            });
            format!("{{1.0:A:{}:1:{}}}", fields[2], readings.collect::<Vec<_>>().join(":")).into()
        })
    }

    fn in_fleet(&self) -> String {
        format!("[[device]]\nname = 'a'\naddress = '{}'\ninterval = '50ms'\n", self.address)
    }
}

#[test]
fn a_colon_in_a_string_spoils_no_value() {
    let (site, device) = (Site::new(), Device::with_colons());
    site.list(&[("time", "string", ""), ("mode", "byte", "")]);
    let table = site.run(&format!("marathontp read {} --list list.toml", device.address)).ok();
    assert_eq!(table, "100  time  12:30\n101  mode  3\n");
    let found =
        site.run(&format!("marathontp discover 127.0.0.1 --port {}", device.address.port()));
    assert!(found.ok().contains(&format!("02:00:aa,{},clock", device.address)));

    let scrape = site.master(&(device.in_fleet() + "list = 'list.toml'")).until("mode", 3);
    assert!(scrape.0.contains(r#"value="12:30""#) && scrape.0.contains(r#"serial="02:00:aa""#));
}

#[test]
fn an_odd_element_is_an_error_of_its_entry_alone() {
    let site = Site::new();
    site.list(&[("odd", "integer", ""), ("mode", "byte", "")]);
    for (reading, reason) in [
        ("1:St:err: none", "not_found"),
        ("0:Dt:12:30:00", "wrong_type"),
        ("0:Dt:12:0:By:7:", "wrong_type"),
        ("0:In:12:30", "bad_value"),
        ("0:Do:1:2:3:4", "bad_value"),
        ("-1:Nil:0", "unknown_code"),
        ("404:Nil:0", "unknown_code"),
        ("256:In:5", "unknown_code"),
        ("ERR:In:5", "unknown_code"),
    ] {
        let device = Device::with_reading(reading);
        let read = site.run(&format!("marathontp read {} 100 101 --retries 0", device.address));
        assert!(read.stdout.contains("101  3\n"), "{reading}: {read:?}");

        let scrape = site.master(&(device.in_fleet() + "list = 'list.toml'")).until("mode", 3);
        let error = format!(r#"entry_error{{device="a",entry="odd",reason="{reason}"}}"#);
        let series = ["up", &error, "odd"].map(|name| scrape.sum(name));
        assert_eq!(series, [Some(1.0), Some(1.0), None], "{reading}");
    }
}

#[test]
fn a_device_sees_one_source_port_and_the_one_set() {
    let (site, device) = (Site::new(), Device::with_colons());
    let poll = |keys: &str| {
        let master = site.master(&format!("{keys}\n{}", device.in_fleet()));
        master.until_that("a first and a later poll", |scrape| {
            scrape.sum("polls_total") >= Some(2.0)
        });
        master
    };
    drop(poll(""));
    let port = *device.ports.lock().unwrap().iter().next().unwrap();

    let read = format!("marathontp read {} 101 --source-port {port}", device.address);
    site.run(&read).ok();
    let _master = poll(&format!("source-port = {port}"));
    site.run(&read).fails(1, &[&format!("port {port}"), "in use"]);
    assert_eq!(*device.ports.lock().unwrap(), HashSet::from([port]));
}

#[test]
fn ciphertext_of_a_ragged_length_is_not_blamed_on_the_key() {
    let device = Device::new(|request| {
        let key = XteaKey::new(b"sesame").unwrap();
        let header = Packet::parse_enciphered(request, &key, &mut Vec::new()).unwrap().header;
        let body = Body::ReadAnswer(Elements::new([Ok(Value::from("été à Noël"))]).unwrap());
        let mut answer = Vec::new();
        Packet { header, body }.format_enciphered(&key, &mut answer).unwrap();
        answer.truncate(answer.len() - "xyz}cc".len());
        answer.push(b'}');
        let checksum = crc::Crc::<u16>::new(&crc::CRC_16_ARC).checksum(&answer);
        [&answer[..], &checksum.to_le_bytes()].concat()
    });
    let site = Site::new();
    site.write("key", "sesame")
        .run(&format!(
            "marathontp read {} 100 --protocol 1.1 --xtea-key-file key --retries 0",
            device.address
        ))
        .fails(1, &["multiple of 8", "not ASCII"]);
}

#[test]
fn a_fleet_that_outruns_its_shared_numbers_is_told_so() {
    let (site, device) = (Site::new(), Device::with_colons());
    let rows: String = (0..600).map(|at| format!("d{at},{}\n", device.address)).collect();
    site.write("devices.csv", format!("name,address\n{rows}"));
    let master = site
        .master("[[inventory]]\nfile = 'devices.csv'\ninterval = '50ms'\naccept-any-source = true");
    assert!(master.process.log().contains("share 9830 requests a second, and these need 12000"));
}
