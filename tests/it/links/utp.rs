use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use super::broker::*;
use crate::support::*;

fn publishing(site: &Site, broker: &Broker, agent: &Agent, settings: &str) -> Master {
    site.master(&format!(
        "[utp]\nbroker = '{}'\nclient-id-file = 'id'\n{settings}\n[[device]]\nname = 'pump.1'\n\
         address = '{}'\nlist = 'list.toml'\ninterval = '20ms'\ntimeout = '1m'",
        broker.address(),
        agent.address,
    ))
}

fn agent(site: &Site) -> Agent {
    site.list(&[("level", "long", "value = 1\nunit = 'meters'\naccess = 'read-write'")])
        .agent("list.toml")
}

/// Each message as its topic and its value.
fn messages(publish: &Proto) -> Vec<String> {
    let shown = |message: &Proto| {
        let payload: serde_json::Value = serde_json::from_str(&message.text(2)).unwrap();
        assert!(payload["time"].as_f64() > Some(1e9));
        format!("{} {}", message.text(1), payload["value"])
    };
    publish.parts(3).iter().map(shown).collect()
}

#[test]
fn the_master_obtains_an_id_publishes_changes_and_resends_after_a_cut() {
    let (site, broker) = (Site::new(), Broker::new());
    let agent = agent(&site);
    let master = publishing(&site, &broker, &agent, "delivery = 'reliable'\nttl = '1h'");
    let (mut peer, connect) = broker.accept(2);
    assert_eq!(connect.text(3), "");
    peer.send(&publish(1, 0, &[("unitdb/clientid/", "ISSUED")]));

    let (mut peer, connect) = broker.accept(0);
    let mode = site.path("id").metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(
        (connect.text(3), site.read("id"), mode),
        ("ISSUED".into(), "ISSUED\n".into(), 0o600)
    );
    assert_eq!(messages(&peer.grant(PUBLISH)), ["marathontp.pump%2E1.up true"]);
    let unacknowledged = peer.expect(PUBLISH);
    assert_eq!(messages(&unacknowledged), ["marathontp.pump%2E1.level 1"]);
    assert_eq!((unacknowledged.number(2), unacknowledged.parts(3)[0].text(3)), (1, "3600s".into()));
    peer.send(&control(ACKNOWLEDGE, unacknowledged.number(1))[..5]);
    drop(peer);

    agent.write(100, 2);
    let (mut peer, _) = broker.accept(0);
    assert_eq!(peer.grant(PUBLISH), unacknowledged);
    let last = peer.expect(PUBLISH);
    assert_eq!(messages(&last), ["marathontp.pump%2E1.level 2"]);
    peer.send(&control(RECEIPT, last.number(1)));
    peer.expect(RECEIPT);
    master.until("master_utp_published_total", 3);
    // A reload may not empty the fleet, so a device with nothing to publish takes the pump's place.
    let mute = UdpSocket::bind("127.0.0.1:0").unwrap();
    let fleet = site.read("fleet.toml").replace("pump.1", "mute");
    site.write(
        "fleet.toml",
        fleet.replace(&agent.address.to_string(), &mute.local_addr().unwrap().to_string()),
    );
    master.process.reload();
    assert_eq!(messages(&peer.grant(PUBLISH)), ["marathontp.pump%2E1.up false"]);
    assert!(!master.process.log().contains("ISSUED"));
    master.process.stop(Signal::SIGTERM).ok();
    peer.expect(DISCONNECT);
}

#[test]
fn a_mute_broker_delays_no_poll_and_later_gets_the_newest_in_a_batch_with_keys() {
    let (site, broker) = (Site::new(), Broker::new());
    let agent = agent(site.write("id", "known").write("keys", "KEY"));
    let settings = "delivery = 'batch'\nqueue-size = 3\nprefix = 'p'\ntopic-key-file = 'keys'";
    let master = publishing(&site, &broker, &agent, settings);
    for level in 1..=9 {
        agent.write(100, level);
        master.until("level_meters", level);
    }
    master.until(r#"master_utp_dropped_total{reason="queue_full""#, 7);
    master.process.logged("is full");
    assert_eq!(master.process.log().matches("is full").count(), 1);

    let (mut peer, connect) = broker.accept(0);
    let batch = peer.expect(PUBLISH);
    assert_eq!((connect.number(2), batch.number(2)), (0, 2));
    assert_eq!(messages(&batch), [7, 8, 9].map(|level| format!("KEY/p.pump%2E1.level {level}")));
    let notice = format!(r#"{{"message":"Wrong key.","id":{}}}"#, batch.number(1));
    peer.send(&publish(1, 0, &[("unitdb/error/", &notice)]));
    master.until(r#"master_utp_dropped_total{reason="refused""#, 3);
    master.process.logged("Wrong key.");
}

#[test]
fn tail_replays_follows_comes_back_and_leaves_in_good_order() {
    let (site, broker) = (Site::new(), Broker::new());
    let flags = "--last 90m --json --delivery reliable --client-id-file id";
    let tail = site
        .write("id", "known")
        .spawn(&format!("marathontp tail {} a.* {flags}", broker.address()));
    let (mut peer, first) = broker.accept(0);
    let relay = &peer.grant(RELAY).parts(2)[0];
    assert_eq!([relay.text(1), relay.text(2)], ["a.*", "5400s"]);
    peer.grant(SUBSCRIBE);
    peer.send(&publish(7, 0, &[("a.old", "[1]")]));
    assert_eq!(peer.expect(ACKNOWLEDGE).number(1), 7);
    peer.send(&control(NOTIFY, 7));
    peer.expect(RECEIVE);
    let delivery = publish(7, 1, &[("KEY/a.new", "text"), ("b.other", "[3]")]);
    peer.send(&delivery[..delivery.len() - 2]);
    drop(peer);

    let (mut peer, second) = broker.accept(0);
    assert_eq!((second.number(6), first.number(5), second.number(5)), (first.number(6), 1, 1));
    assert_eq!(peer.grant(SUBSCRIBE).parts(2)[0].text(3), "a.*");
    peer.send(&control(NOTIFY, 7));
    peer.expect(RECEIVE);
    peer.send(&delivery);
    peer.expect(RECEIPT);
    peer.send(&control(COMPLETE, 7));
    tail.printed("a.new");
    let lines = tail.stop(Signal::SIGINT).ok();
    assert_eq!(
        lines,
        "{\"topic\":\"a.old\",\"payload\":[1]}\n{\"topic\":\"a.new\",\"payload\":\"text\"}\n"
    );
    peer.expect(UNSUBSCRIBE);
    peer.expect(DISCONNECT);
}

#[test]
fn the_link_is_up_only_once_the_broker_answers_and_all_that_it_has_not_is_queued() {
    let (site, broker) = (Site::new(), Broker::new());
    let agent = agent(site.write("id", "known").write("keys", ""));
    let master = publishing(&site, &broker, &agent, "topic-key-file = 'keys'");
    master.until("level_meters", 1);
    let state = || {
        let scrape = master.scrape();
        ["master_utp_up", "master_utp_queued"].map(|name| scrape.sum(name).unwrap())
    };
    let (mut peer, _) = broker.accept(0);
    peer.expect(PUBLISH);
    for level in 2..70 {
        agent.write(100, level);
        master.until("level_meters", level);
    }
    assert_eq!(state(), [0.0, 70.0]);
    drop(peer);

    let (mut peer, connect) = broker.accept(0);
    assert_eq!(connect.number(5), 1, "unitdb deadlocks when it resumes a session with keys");
    peer.expect(PUBLISH);
    let key = r#"[{"key":"KEY","topic":"marathontp.pump%2E1.up"}]"#;
    peer.deliver(1, "unitdb/keygen", key);
    let first = peer.expect(PUBLISH);
    assert_eq!(state(), [0.0, 70.0]);
    peer.send(&control(ACKNOWLEDGE, first.number(1)));
    master.until("master_utp_published_total", 1);
    assert_eq!(state(), [1.0, 69.0]);
}

fn tail(site: &Site, broker: &Broker, delivery: &str) -> Process {
    let flags = format!("--json --delivery {delivery} --client-id-file id");
    site.write("id", "known").spawn(&format!("marathontp tail {} a.* {flags}", broker.address()))
}

/// Stops `tail` once it has printed the topic `a.last`.
fn payloads(tail: Process) -> Vec<serde_json::Value> {
    tail.printed("a.last");
    let payload = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["payload"].take();
    tail.stop(Signal::SIGINT).ok().lines().map(payload).collect()
}

#[test]
fn an_express_tail_fetches_nothing_old_after_a_cut() {
    let (site, broker) = (Site::new(), Broker::new());
    let tail = tail(&site, &broker, "express");
    for (id, topic) in [(1, "a.first"), (2, "a.last")] {
        let (mut peer, _) = broker.accept(0);
        peer.grant(SUBSCRIBE);
        peer.deliver(id, topic, &id.to_string());
    }
    assert_eq!(payloads(tail), [1, 2]);
}

#[test]
fn tail_fetches_a_batch_once() {
    for delivery in ["reliable", "batch"] {
        let (site, broker) = (Site::new(), Broker::new());
        let tail = tail(&site, &broker, delivery);
        let (mut peer, _) = broker.accept(0);
        peer.grant(SUBSCRIBE);
        peer.deliver_batch(9, &[("a.x", "1"), ("a.y", "2"), ("a.z", "3")]);
        // From another publisher, with ids of its own.
        peer.deliver_batch(9, &[("a.x", "4"), ("a.last", "5")]);
        assert_eq!(payloads(tail), [1, 2, 3, 4, 5]);
        peer.expect(UNSUBSCRIBE);
    }
}

#[test]
fn tail_says_why_it_cannot_start() {
    let (site, broker) = (Site::new(), Broker::new());
    let tail = |topic| {
        site.spawn(&format!("marathontp tail {} {topic} --client-id-file id", broker.address()))
    };
    tail("a").finish().fails(2, &["id", "cannot read"]);
    site.write("id", "stale");
    tail("a..b").finish().fails(2, &["a level is empty"]);
    let (rejected, _peer) = (tail("a"), broker.accept(2));
    rejected.finish().fails(1, &["does not accept the client id"]);
    assert_eq!(site.read("id"), "stale");
}
