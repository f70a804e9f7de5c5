//! What an idle connection costs the master.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::measure::*;
use crate::work;

const CONNECTIONS: u32 = 5000;
const KEY: &str = "sixteen-byte-key";

trait Line: Read + Write {}

impl<T: Read + Write> Line for T {}

pub fn run() {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let certified = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certified.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "ring is the provider that the product is built with")]
    let tls = Arc::new(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth());

    for (name, table) in [
        ("ULEP", "[ulep]\nkey-file = 'key'"),
        ("IoT Protocol", "[iot]"),
        ("IoT Protocol in TLS", "[iot]\ntls-cert-file = 'cert'\ntls-key-file = 'cert-key'"),
    ] {
        let (site, is_ulep) = (work::site(), name == "ULEP");
        let row = |id| if is_ulep { format!("d{id},{id},\n") } else { format!("d{id},,key\n") };
        site.write(
            "devices.csv",
            "name,ulep-id,iot-key-file\n".to_owned()
                + &(1..=CONNECTIONS).map(row).collect::<String>(),
        );
        site.write("key", KEY)
            .write("cert", certified.cert.pem())
            .write("cert-key", certified.signing_key.serialize_pem());
        let master = site.master(&format!("{table}\nlisten = '127.0.0.1:0'\n[[inventory]]\nfile = 'devices.csv'\nlist = 'list.toml'"));
        let address =
            master.process.logged("listening for ").split(' ').next_back().unwrap().to_owned();

        let before = master.process.status("VmRSS");
        let dial = |id: u32| {
            let stream = TcpStream::connect(&address).unwrap();
            let mut line: Box<dyn Line> = if table.contains("tls") {
                let session =
                    ClientConnection::new(Arc::clone(&tls), "localhost".try_into().unwrap());
                Box::new(StreamOwned::new(session.unwrap(), stream))
            } else {
                Box::new(stream)
            };
            let (login, accepted): (_, &[u8]) = match is_ulep {
                true => ([&[0x20], &id.to_be_bytes()[..], KEY.as_bytes()].concat(), b"\0"),
                false => (
                    format!("\x06\x0A\0\x01\x02device\x1Ed{id}\x03key\x1E{KEY}\x03").into(),
                    b"\x06\x0D\0\x01\0\x010",
                ),
            };
            let mut answer = vec![0; accepted.len()];
            line.write_all(&login).and_then(|()| line.read_exact(&mut answer)).unwrap();
            assert_eq!(answer, accepted);
            line
        };
        let _lines: Vec<_> = (1..=CONNECTIONS).map(dial).collect();
        let grown = (master.process.status("VmRSS") - before) as f64;
        master.until("up", CONNECTIONS);
        at_most(
            &format!("{name}: KiB for each of {CONNECTIONS} idle connections"),
            grown / f64::from(CONNECTIONS),
            16.0,
        );
    }
}
