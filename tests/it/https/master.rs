use std::io::{Read, Write};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::client::{TLS, connect, connect_in_clear, issue, status, write_users};
use crate::support::*;

const USERS: &str = "users-file = 'users'\n";
const CLIENT_CA: &str = "tls-client-ca-file = 'clients.pem'\n";

#[test]
fn a_login_guards_all_but_the_health_checks_and_the_tokens_routes() {
    let site = Site::new();
    write_users(&site, &["alice:hunter2"]);
    let http = "[http]\nexternal-url = 'http://example.net/m'\n";
    let master =
        site.write("token", "t").master(&format!("write-token-file = 'token'\n{http}{USERS}"));
    let mut stream = connect_in_clear(&master.url);
    let logins = [None, Some("alice:hunter3"), Some("hunter2:hunter2"), Some("alice:hunter2")];
    let mut statuses = |path| logins.map(|login| status(&mut stream, path, login));
    for path in ["/", "/page.js", "/metrics", "/metrics/master", "/sd", "/api/devices", "/m/sd"] {
        assert_eq!(statuses(path), [401, 401, 401, 200], "{path}");
    }
    assert_eq!(statuses("/-/healthy/../../metrics"), [401, 401, 401, 404]);
    assert_eq!(["/-/healthy", "/m/-/ready"].map(&mut statuses), [[200; 4]; 2]);
    assert_eq!(["/api/write", "/-/reload"].map(&mut statuses), [[405; 4]; 2]);

    write_users(&site, &["bob:hunter2"]);
    master.process.reload();
    assert_eq!(statuses("/metrics"), [401; 4]);
    let log = master.process.log();
    assert!(
        log.contains("refused a login from 127.0.0.1 as alice") && !log.contains("hunter"),
        "{log}"
    );
}

#[test]
fn a_reload_changes_certificates_and_ends_the_connections_made_under_the_old() {
    let site = Site::new();
    issue(&site, "ca", &["server"]);
    issue(&site, "clients", &["first"]);
    let master = site.master("[http]");
    let mut clear = connect_in_clear(&master.url);
    assert_eq!(status(&mut clear, "/metrics", None), 200);

    site.write("fleet.toml", format!("{TLS}{CLIENT_CA}"));
    master.process.reload();
    let scrape = |holder| status(&mut connect(&site, &master.url, holder), "/metrics", None);
    assert_eq!([None, Some("server"), Some("first")].map(scrape), [0, 0, 200]);
    assert_eq!(status(&mut clear, "/metrics", None), 0);
    assert_eq!(master.get("metrics"), (400, "this port speaks TLS: use https://\n".to_owned()));

    let mut kept = connect(&site, &master.url, Some("first"));
    assert_eq!(status(&mut kept, "/metrics", None), 200);
    master.process.reload();
    assert_eq!(status(&mut kept, "/metrics", None), 200, "nothing has changed");

    issue(&site, "clients", &["second"]);
    master.process.reload();
    assert_eq!([Some("first"), Some("second")].map(scrape), [0, 200]);
    assert_eq!(status(&mut kept, "/metrics", None), 0);

    issue(&site, "ca", &["server"]);
    master.process.reload();
    assert_eq!(scrape(Some("second")), 200);
}

#[test]
fn a_bad_or_half_saved_file_leaves_the_protection_as_it_was() {
    let site = Site::new();
    issue(&site, "ca", &["server", "other"]);
    issue(&site, "clients", &["client"]);
    write_users(&site, &["a:b"]);
    let whole = format!("{TLS}{CLIENT_CA}{USERS}");
    let master = site.master(&whole);
    for (fleet, cause) in [
        ("[http]".to_owned(), "has lost its `tls-cert-file`"),
        (format!("{TLS}{USERS}"), "has lost its `tls-client-ca-file`"),
        (format!("{TLS}{CLIENT_CA}"), "has lost its `users-file`"),
        (format!("[http]\n{CLIENT_CA}"), "TLS takes two files"),
        (whole.replacen("server", "other", 1), "other.pem: the key's file does not hold the key"),
        (whole.replace("clients.pem", "users"), "users: the file holds no certificate"),
        (whole.replace("'users'", "'server.pem'"), "line 1 is not NAME:HASH"),
        (whole.clone() + "external-url = 'https://a:hunter2@b'", "has a user or a password"),
    ] {
        site.write("fleet.toml", fleet);
        let logged = master.process.reload();
        assert!(logged.contains(cause), "{logged}");
        let mut stream = connect(&site, &master.url, Some("client"));
        assert_eq!([None, Some("a:b")].map(|login| status(&mut stream, "/sd", login)), [401, 200]);
    }
    assert!(!master.process.log().contains("hunter2"));
}

#[test]
fn handshakes_that_stall_hold_up_nobody_and_are_ended() {
    let site = Site::new();
    issue(&site, "ca", &["server"]);
    let master = site.master(TLS);
    let mut stalled: Vec<_> = (0..300).map(|_| connect_in_clear(&master.url)).collect();
    stalled[299].write_all(&[22, 3, 1]).unwrap();
    assert_eq!(status(&mut connect(&site, &master.url, None), "/-/healthy", None), 200);
    for stream in &mut stalled[298..] {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_secret_is_taken_in_clear_beyond_loopback_only_if_that_is_allowed() {
    const TOKEN: &str = "write-token-file = 'token'\n";
    let site = Site::new();
    issue(site.write("token", "t"), "ca", &["server"]);
    write_users(&site, &["a:b"]);
    let start = |fleet: &str| {
        site.write("fleet.toml", fleet).spawn("marathontp master fleet.toml --listen 0.0.0.0:0")
    };
    for fleet in [TOKEN, &format!("[http]\n{USERS}")] {
        start(fleet).finish().fails(2, &["in clear", "allow-clear = true"]);
        site.write("fleet.toml", format!("listen = '0.0.0.0:0'\n{fleet}"));
        site.run("marathontp check fleet.toml").fails(2, &["in clear"]);
    }
    Master::of(start(&format!("{TOKEN}{TLS}")));

    let master = Master::of(start("[http]"));
    let mut stream = connect_in_clear(&master.url);
    site.write("fleet.toml", TOKEN);
    assert!(master.process.reload().contains("would take the write token in clear"));
    assert_eq!(status(&mut stream, "/api/write", None), 404);
    site.write("fleet.toml", format!("{TOKEN}[http]\nallow-clear = true"));
    master.process.reload();
    assert_eq!(status(&mut stream, "/api/write", None), 405);
}

#[test]
fn guesses_from_one_address_do_not_take_up_the_connections() {
    let site = Site::new();
    site.write("users", format!("a:{}", bcrypt::hash("right", 8).unwrap()));
    let master = site.master(&format!("[http]\n{USERS}"));
    assert_eq!(status(&mut connect_in_clear(&master.url), "/sd", Some("a:wrong")), 401);
    master.process.signal(Signal::SIGSTOP);
    let guess = |number| {
        let mut stream = connect_in_clear(&master.url);
        let login = BASE64_STANDARD.encode(format!("a:{number}"));
        write!(stream, "HEAD /sd HTTP/1.1\r\nAuthorization: Basic {login}\r\n\r\n").unwrap();
        stream
    };
    let mut guesses: Vec<_> = (0..100).map(guess).collect();
    master.process.signal(Signal::SIGCONT);
    assert!(guesses.iter_mut().rev().any(|stream| response_head(stream).contains(" 429 ")));
}
