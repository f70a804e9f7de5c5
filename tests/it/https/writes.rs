use std::io::{Read, Write};
use std::net::{Shutdown, UdpSocket};

use super::client::{TLS, TlsStream, connect, issue};
use crate::support::*;

fn master_of(site: &Site, address: impl std::fmt::Display, keys: &str, http: &str) -> Master {
    issue(site, "ca", &["server", "client"]);
    site.write("token", "letmein").master(&format!(
        "write-token-file = 'token'\n{TLS}{http}\n\
         [[device]]\nname = 'pump'\naddress = '{address}'\nlist = 'pump-station'\n{keys}"
    ))
}

fn post(site: &Site, master: &Master) -> TlsStream {
    let mut stream = connect(site, &master.url, None);
    post_on(&mut stream);
    stream
}

fn post_on(stream: &mut TlsStream) {
    let body = r#"{"device":"pump","values":[{"entry":"110","value":"2.5"}]}"#;
    let head = "POST /api/write HTTP/1.1\r\nAuthorization: Bearer letmein\r\nContent-Length";
    stream.write_all(format!("{head}: {}\r\n\r\n{body}", body.len()).as_bytes()).unwrap();
}

#[test]
fn a_write_goes_over_tls_or_is_known_not_to_have_gone() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let master = master_of(&site, agent.address, "", "tls-client-ca-file = 'ca.pem'");
    issue(&site, "strangers", &["stranger"]);
    let before = agent.read(110);
    for (flags, cause) in [
        ("--ca-file strangers.pem --client-cert-file client.pem", "is not trusted"),
        ("--ca-file ca.pem", "--client-cert-file"),
        ("--ca-file ca.pem --client-cert-file stranger.pem", "wants a client certificate"),
    ] {
        let ran = site.write_via(&master, &format!("{flags} pump 110=2"));
        assert!(!ran.stderr.contains("may have applied"), "{ran:?}");
        ran.fails(1, &[cause]);
    }
    let write =
        |url: &str, flags| format!("marathontp write --via {url} --token-file token {flags}");
    site.run(&write(&master.url.replace("https", "http"), "--ca-file ca.pem pump 110=2"))
        .fails(2, &["start the URL with https://"]);
    assert_eq!(agent.read(110), before);

    site.write_via(&master, "--ca-file ca.pem --client-cert-file client.pem pump 110=2").ok();
    assert_eq!(agent.read(110), "0:Si:2");
    let mut command = site.command(&write(&master.url, "--client-cert-file client.pem pump 110=3"));
    Process::spawn(command.env("SSL_CERT_FILE", "ca.pem")).finish().ok();
    assert_eq!(agent.read(110), "0:Si:3");
}

#[test]
fn a_write_is_not_repeated_once_its_caller_has_hung_up_on_tls() {
    for says_goodbye in [false, true] {
        let (site, mute) = (Site::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
        mute.set_read_timeout(Some(PATIENCE)).unwrap();
        let master = master_of(
            &site,
            mute.local_addr().unwrap(),
            "interval = '1s'\nretries = 1\ncatalog = false",
            "",
        );
        let is_write = || {
            let mut datagram = [0; 200];
            let length = mute.recv(&mut datagram).unwrap();
            datagram[..length].ends_with(b":2:110:2.5}")
        };
        let mut caller = post(&site, &master);
        while !is_write() {}
        // With the session tickets unread, closing would send a reset.
        caller.conn.complete_io(&mut caller.sock).unwrap();
        if says_goodbye {
            caller.conn.send_close_notify();
            caller.flush().unwrap();
        }
        drop(caller);
        assert!(!is_write(), "the next poll is what follows");
    }
}

#[test]
fn a_caller_that_ends_its_half_of_tls_or_of_tcp_has_hung_up() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let master = master_of(&site, agent.address, "catalog = false", "");
    let before = agent.read(110);
    for ends_tls in [true, false] {
        let mut caller = connect(&site, &master.url, None);
        caller.conn.complete_io(&mut caller.sock).unwrap();
        caller.sock.set_nodelay(true).unwrap();
        master.process.signal(Signal::SIGSTOP);
        post_on(&mut caller);
        if ends_tls {
            caller.conn.send_close_notify();
            caller.flush().unwrap();
        } else {
            caller.sock.shutdown(Shutdown::Write).unwrap();
        }
        master.process.signal(Signal::SIGCONT);
        let mut response = Vec::new();
        let _ = caller.read_to_end(&mut response);
        let response = String::from_utf8_lossy(&response);
        assert!(response.contains("not sent: the caller hung up"), "{response}");
    }
    assert_eq!(agent.read(110), before);
}

#[test]
fn a_request_that_follows_a_waiting_write_is_read_whole() {
    let (site, mute) = (Site::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    mute.set_read_timeout(Some(PATIENCE)).unwrap();
    let master = master_of(
        &site,
        mute.local_addr().unwrap(),
        "timeout = '300ms'\nretries = 0\ncatalog = false",
        "",
    );
    let (mut caller, mut datagram) = (post(&site, &master), [0; 200]);
    while mute.recv(&mut datagram).is_ok_and(|length| !datagram[..length].ends_with(b":2.5}")) {}
    caller.write_all(b"GET /-/ready HTTP/1.1\r\nConnection: close\r\n\r\n").unwrap();
    let responses = std::io::read_to_string(caller).unwrap();
    assert!(responses.contains("unconfirmed") && responses.ends_with("\r\nready\n"), "{responses}");
}

#[test]
fn the_token_is_sent_in_clear_beyond_loopback_only_if_that_is_allowed() {
    let site = Site::new();
    // No token file: that it is missed shows that the check has passed, and nothing is called.
    let write = "marathontp write --via http://master.invalid --token-file none pump a=1";
    site.run(write).fails(2, &["in clear", "--allow-clear"]);
    site.run(&format!("{write} --allow-clear")).fails(2, &["none: cannot read"]);
}
