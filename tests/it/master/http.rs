use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

fn request(master: &Master, head: &str) -> TcpStream {
    let mut stream = TcpStream::connect(master.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(head.as_bytes()).unwrap();
    stream
}

fn response_head(stream: &mut TcpStream) -> String {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") && stream.read(&mut byte).is_ok_and(|count| count == 1) {
        head.push(byte[0].into());
    }
    head
}

#[test]
fn the_routes() {
    let site = Site::new();
    let (simulator, _) = site.simulate(3, "");
    let master = site.master(&simulator.output());
    master.until("up", 3);
    for path in ["", "page.js", "page.css", "-/healthy", "-/ready", "metrics/master"] {
        assert_eq!(master.get(path).0, 200, "{path}");
    }
    for path in ["metrics?device=127.0.0.1:9", "api/write", "../Cargo.toml"] {
        assert_eq!(master.get(path).0, 404, "{path}");
    }
    let one = Scrape(master.get("metrics?device=sim-2").1);
    assert!(
        one.values("up") == [1.0]
            && one.0.contains("sim-2")
            && !one.0.contains("marathontp_master_")
    );
    let page = master.json("api/devices?search=SIM-&offset=1&limit=1");
    assert_eq!((&page["matching"], &page["devices"][0]["name"]), (&3.into(), &"sim-2".into()));
    assert_eq!(master.get("api/devices?limit=-1").0, 400);
    assert_eq!(master.get(&format!("api/devices?search={}", "p+".repeat(128))).0, 400);

    let head = response_head(&mut request(
        &master,
        "GET /metrics HTTP/1.1\r\nAccept-Encoding: gzip\r\n\r\n",
    ));
    assert!(head.contains("content-encoding: gzip"), "{head}");
}

#[test]
fn stalled_scrapers_and_idle_connections_hold_up_nobody() {
    let site = Site::new();
    let (simulator, _) = site.simulate(8000, "--interval 1s");
    let master = site.master(&simulator.output());
    let polls = master.until("up", 8000).sum("polls_total").unwrap();
    let mut stalled: Vec<_> =
        (0..12).map(|_| request(&master, "GET /metrics HTTP/1.1\r\n\r\n")).collect();
    assert!(stalled.iter_mut().all(|stream| response_head(stream).contains("chunked")));
    master.until_that("more polls", |scrape| scrape.sum("polls_total") > Some(polls + 8000.0));

    let mut idle: Vec<_> = (0..300).map(|_| request(&master, "GET / HT")).collect();
    assert_eq!(master.get("-/healthy").0, 200);
    assert_eq!(response_head(&mut idle[0]), "", "the oldest has given way");
}

#[test]
fn an_oversized_head_is_refused_whether_or_not_it_ends() {
    let site = Site::new();
    let master = site.master("");
    let status = |cookie_bytes, end| {
        let head = format!("GET / HTTP/1.1\r\nCookie: {}{end}", "x".repeat(cookie_bytes));
        response_head(&mut request(&master, &head)).split(' ').nth(1).map(str::to_owned)
    };
    assert_eq!(status(32_000, "\r\n\r\n").as_deref(), Some("200"));
    assert_eq!(status(33_000, "\r\n\r\n").as_deref(), Some("431"));
    assert_eq!(status(33_000, "").as_deref(), Some("431"));
}
