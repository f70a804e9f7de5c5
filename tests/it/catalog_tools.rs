//! The tools against devices that describe themselves, and against those that do not.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use marathontp::client::{Client, Error};
use marathontp::wire::{Code, Index};
use serde_json::{Value, json};

use crate::support::*;

const ROWS: &str =
    "rows = 4\nunit = 'bytes'\nkind = 'counter'\nsource = { file = 'rx.{link}', every = '5ms' }";
const SETTING: &str = "access = 'read-write'\nvalue = 1";

/// An agent with a string, an optional entry, two labelled settings, a state, and two rows.
fn greenhouse(site: &Site) -> Agent {
    site.write("mac", "02:00:{aa}").write("rx.eth0", "10").write("rx.br-lan", "20").list(&[
        ("mac", "string", "description = \"a \\u001b[2J | b\"\nsource = { file = 'mac' }"),
        ("fan", "ushort", "optional = true\nsource = { file = 'fan' }"),
        (
            "limit",
            "double",
            &format!(
                "{SETTING}\nlabels = {{ phase = 'L1', bay = 'a,b=c' }}\nmin = -1e-7\nmax = 1e300"
            ),
        ),
        ("limit", "double", &format!("{SETTING}\nlabels = {{ phase = 'L2', bay = 'a,b=c' }}")),
        ("valve", "byte", &format!("{SETTING}\nstates = {{ 0 = 'shut', 1 = 'open' }}")),
        ("rx", "long", ROWS),
    ]);
    let agent = site.agent("list.toml");
    until("all values", || {
        [100, 105, 106].iter().all(|&index| agent.read(index).starts_with('0')).then_some(())
    });
    agent
}

/// Stands before a device, and keeps the requests. `pass` may hold one up, or drop it.
struct Relay {
    address: SocketAddr,
    requests: Arc<Mutex<Vec<String>>>,
    /// Makes a read of the mark one of an index that the device lacks.
    hides_mark: Arc<AtomicBool>,
    /// The thread never ends, so it must not be what keeps an agent alive.
    _agent: Option<Arc<Agent>>,
}

impl Relay {
    fn to(device: SocketAddr, mut pass: impl FnMut(&str) -> bool + Send + 'static) -> Self {
        let (socket, device) =
            (UdpSocket::bind("127.0.0.1:0").unwrap(), Caller::new("127.0.0.1", device));
        let (address, (requests, hides_mark)) = (socket.local_addr().unwrap(), Default::default());
        let relay = Self { address, requests, hides_mark, _agent: None };
        let hides_mark = Arc::clone(&relay.hides_mark);
        let (requests, mut room) = (Arc::clone(&relay.requests), [0; 2000]);
        std::thread::spawn(move || {
            while let Ok((length, sender)) = socket.recv_from(&mut room) {
                let request = str::from_utf8(&room[..length]).unwrap();
                let from_command = request.splitn(4, ':').last().unwrap();
                requests.lock().unwrap().push(from_command.to_owned());
                if pass(from_command) {
                    let mark =
                        if hides_mark.load(Ordering::SeqCst) { ":1:65534}" } else { ":1:65535}" };
                    let request = &request.replace(":1:65535}", mark);
                    socket.send_to(device.ask(request).as_bytes(), sender).unwrap();
                }
            }
        });
        relay
    }

    /// Before each request that starts with `start`, the agent gets the next of `lists`.
    fn reloading(site: &Site, agent: Agent, start: &'static str, lists: Vec<String>) -> Self {
        let (path, mut lists) = (site.path("list.toml"), lists.into_iter());
        let agent = Arc::new(agent);
        let running = Arc::downgrade(&agent);
        let relay = Self::to(agent.address, move |request| {
            if request.starts_with(start)
                && let Some(list) = lists.next()
            {
                std::fs::write(&path, list).unwrap();
                running.upgrade().unwrap().process.reload();
            }
            true
        });
        Self { _agent: Some(agent), ..relay }
    }

    fn count(&self, start: &str) -> usize {
        self.requests.lock().unwrap().iter().filter(|request| request.starts_with(start)).count()
    }
}

/// A list of writable bytes from index 100 on, each with its name's length as its value.
fn bytes_named(names: &[&str]) -> String {
    let table = |(index, name): (u16, &&str)| {
        format!(
            "[[entry]]\nindex = {index}\nname = '{name}'\ntype = 'byte'\naccess = 'read-write'\nvalue = {}\n",
            name.len()
        )
    };
    (100..).zip(names).map(table).collect()
}

#[test]
fn read_needs_no_list_and_goes_by_names_and_labels() {
    let site = Site::new();
    let agent = greenhouse(&site);
    let read = |items: &str| site.run(&format!("marathontp read {} {items}", agent.address));
    let expected = [
        r#"100  mac                            02:00:{aa}"#,
        r#"101  fan                            no value (optional)"#,
        r#"102  limit{bay="a,b=c",phase="L1"}  1"#,
        r#"103  limit{bay="a,b=c",phase="L2"}  1"#,
        r#"104  valve                          open (1)"#,
        r#"105  rx{link="br-lan"}              20 bytes"#,
        r#"106  rx{link="eth0"}                10 bytes"#,
    ];
    assert_eq!(read("").ok().lines().collect::<Vec<_>>(), expected);

    let indices = |items: &str| {
        let sample: Value = serde_json::from_str(&read(&format!("--json {items}")).ok()).unwrap();
        Value::from_iter(
            sample["values"].as_array().unwrap().iter().map(|item| item["index"].clone()),
        )
    };
    assert_eq!(indices("rx serial fan"), json!([105, 106, 1, 101]));
    assert_eq!(
        indices(r#"rx{link=br-lan} limit{phase="L2"} limit{phase=L1,bay=a,b=c}"#),
        json!([105, 103, 102])
    );
    assert_eq!(indices("--list list.toml"), json!([100, 101, 102, 103, 104, 105, 106]));
    assert!(read("--json rx").ok().contains(r#""name":"rx","labels":{"link":"eth0"}"#));
    assert_eq!(read("106").ok(), "106  10\n");
    read("rx{link=eth}").fails(2, &["no entry", "br-lan"]);
    read("valfe").fails(2, &["`valve`"]);
    read("valve 107").fails(1, &["open", "code 1"]);
}

#[test]
fn watch_follows_rows_as_they_come_and_go() {
    let site = Site::new();
    let agent = greenhouse(&site);
    let watch = site.spawn(&format!("marathontp read {} rx --watch 10ms", agent.address));
    watch.printed(r#"rx{link="eth0"}=10"#);
    ["rx.eth0", "rx.br-lan"].iter().for_each(|file| std::fs::remove_file(site.path(file)).unwrap());
    watch.printed(" rx=-");
    site.write("rx.wlan0", "30");
    watch.printed(r#"rx{link="wlan0"}=30"#);
    let output = watch.stop(Signal::SIGINT).ok();
    assert_eq!(output.matches("=30").count(), output.matches("wlan0\"}=30").count());
}

#[test]
fn watch_notices_that_a_device_has_gained_a_catalog() {
    for has_outage in [true, false] {
        let site = Site::new();
        site.write("old.toml", bytes_named(&["a", "bb"]));
        let agent = site.write("list.toml", bytes_named(&["bb", "a"])).agent("list.toml");
        let is_down = Arc::new(AtomicBool::new(false));
        let relay = Relay::to(agent.address, {
            let is_down = Arc::clone(&is_down);
            move |_| !is_down.load(Ordering::SeqCst)
        });
        relay.hides_mark.store(true, Ordering::SeqCst);
        let flags = "--list old.toml --watch 10ms --timeout 200ms --retries 0";
        let watch = site.spawn(&format!("marathontp read {} a {flags}", relay.address));
        watch.printed(" a=2");
        if has_outage {
            is_down.store(true, Ordering::SeqCst);
            watch.printed("no answer");
        }
        let by_index = watch.output().matches(" a=2").count();
        relay.hides_mark.store(false, Ordering::SeqCst);
        is_down.store(false, Ordering::SeqCst);
        watch.printed(" a=1");
        if has_outage {
            assert_eq!(watch.output().matches(" a=2").count(), by_index);
        }
    }
}

#[test]
fn write_takes_types_states_and_labels_from_the_catalog() {
    let site = Site::new();
    let agent = greenhouse(&site);
    let write = |items: &str| site.run(&format!("marathontp write {} {items}", agent.address));
    let many = "limit{phase=L1}=2 ".repeat(6);
    write(&format!("{many} valve=shut limit{{bay=a,b=c,phase=L2}}=4")).ok();
    write("valve=open limit=5").fails(2, &["stands for 2 entries"]);
    write("valve=open limit{phase=L1}=warm").fails(2, &["warm"]);
    write("rx{link=eth0}=1").fails(1, &["read-only"]);
    assert_eq!([102, 103, 104].map(|index| agent.read(index)), ["0:Do:2", "0:Do:4", "0:By:0"]);
}

#[test]
fn a_write_that_a_reload_overtakes_lands_on_no_other_entry() {
    let site = Site::new();
    let agent = site.write("list.toml", bytes_named(&["a", "bb"])).agent("list.toml");
    let relay = Relay::reloading(&site, agent, "2:", vec![bytes_named(&["bb", "a"])]);
    site.run(&format!("marathontp write {} a=9 --timeout 1m", relay.address)).fails(1, &["code 2"]);
    assert_eq!(
        site.run(&format!("marathontp read {}", relay.address)).ok(),
        "100  bb  2\n101  a   1\n"
    );
}

#[test]
fn a_read_that_a_reload_overtakes_is_made_again_but_not_for_ever() {
    let read_through = |reloads| {
        let site = Site::new();
        let lists = [bytes_named(&["bb", "a"]), bytes_named(&["a", "bb"])];
        let agent = site.write("list.toml", &lists[1]).agent("list.toml");
        let relay = Relay::reloading(
            &site,
            agent,
            "101:",
            lists.into_iter().cycle().take(reloads).collect(),
        );
        site.run(&format!("marathontp read {} a --timeout 1m", relay.address))
    };
    assert_eq!(read_through(3).ok(), "101  a  1\n");
    read_through(100).fails(1, &["changed during each of 5 tries"]);
}

#[test]
fn a_list_that_has_drifted_gives_no_value_under_a_wrong_name() {
    let site = Site::new();
    site.write("old.toml", bytes_named(&["gone", "a"]));
    let agent = site.write("list.toml", bytes_named(&["a", "bb", "ccc"])).agent("list.toml");
    let run = |verb, items| {
        site.run(&format!("marathontp {verb} {} --list old.toml {items}", agent.address))
    };
    assert_eq!(run("read", "a 102 101").ok(), "100  a    1\n102  ccc  3\n101  bb   2\n");
    run("read", "gone").fails(1, &["disagrees"]);
    run("write", "a=7 gone=8").fails(1, &["nothing was written", "`gone`"]);
    run("write", "a=9").ok();
    assert_eq!([100, 101].map(|index| agent.read(index)), ["0:By:9", "0:By:2"]);
}

#[test]
fn describe_and_scan_print_the_catalog() {
    let site = Site::new();
    let agent = greenhouse(&site);
    let run = |verb: &str, what: &str| site.run(&format!("marathontp {verb} {what}"));
    let address = agent.address.to_string();
    let table = run("describe", &address).ok();
    assert!(table.contains(r#"| 106 | `rx` {link="eth0"} | long (`Lo`) | bytes |"#), "{table}");
    assert!(table.contains("0 = shut, 1 = open") && !table.contains('\u{1b}'), "{table}");
    assert!(run("describe", "list.toml").ok().contains("| 105-108 | `rx` for each `link` |"));

    let scanned = run("scan", &address).ok();
    assert!(!scanned.contains('\u{1b}'));
    site.write("scanned.toml", scanned);
    assert_eq!(run("describe", "scanned.toml").ok(), table);
    assert_eq!(run("scan", &format!("{address} 104-105")).ok().matches("[[entry]]").count(), 2);

    site.write(&address, bytes_named(&["from_the_file"]));
    assert!(run("describe", &address).ok().contains("from_the_file"));
    run("describe", "nothing.toml").fails(2, &["nothing.toml"]);
}

#[test]
fn what_a_list_rules_out_is_refused_before_anything_is_sent() {
    let (site, mute) = (Site::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let flags = format!("{} --list pump-station --timeout 10ms", mute.local_addr().unwrap());
    site.run(&format!("marathontp read {flags} tank_levle")).fails(2, &["`tank_level`"]);
    site.run(&format!("marathontp write {flags} pump=flying")).fails(2, &["flying"]);
}

#[test]
fn simulated_devices_have_rows() {
    let site = Site::new();
    let (_device, port) = site.list(&[("rx", "long", ROWS)]).simulate(1, "list.toml");
    let table = site.run(&format!("marathontp read 127.1.0.1:{port}")).ok();
    assert!(table.lines().count() == 3 && table.contains(r#"102  rx{link="link2"}  "#), "{table}");
}

#[test]
fn a_plain_device_gets_no_new_command_even_if_it_ignores_the_mark() {
    let site = Site::new();
    let (_device, port) = site.simulate(1, "--plain");
    for answers_mark in [true, false] {
        let relay = Relay::to(([127, 1, 0, 1], port).into(), move |request| {
            answers_mark || request != "1:65535}"
        });
        let run = |verb: &str, rest: &str| {
            site.run(&format!(
                "marathontp {verb} {} {rest} --timeout 300ms --retries 1",
                relay.address
            ))
        };
        let list =
            if answers_mark { "--list pump-station" } else { "--list pump-station --no-catalog" };
        run("write", &format!("level_setpoint=4 {list}")).ok();
        assert!(run("read", list).ok().contains("level_setpoint  4 meters"));
        if answers_mark {
            assert!(run("read", "").ok().contains("SIM-0000001"));
            assert!(run("scan", "100-120").ok().contains("entry_110"));
            run("read", "tank_level").fails(2, &["has no names"]);
            run("describe", "").fails(1, &["has no catalog"]);
        }
        assert_eq!(["100:", "101:", "2:65535"].map(|start| relay.count(start)), [0; 3]);
    }
}

#[test]
fn a_lost_question_for_the_catalog_is_not_taken_to_mean_that_there_is_none() {
    let site = Site::new();
    let agent = site.list(&[("door", "byte", SETTING)]).agent("list.toml");
    site.write("heater.toml", site.read("list.toml").replace("door", "heater"));
    let relay = Relay::to(agent.address, |request| !request.contains("65535"));
    for (verb, item) in [("write", "heater=2"), ("read", "heater")] {
        let command = format!("marathontp {verb} {} {item} --list heater.toml", relay.address);
        site.run(&format!("{command} --timeout 300ms --retries 0")).fails(1, &["help:"]);
    }
    assert_eq!(agent.read(100), "0:By:1");
}

#[test]
fn a_string_is_the_same_by_index_as_by_name() {
    let site = Site::new();
    let texts = ["02:00", "{a}", "真：假", "plain"];
    let sources = [0, 1, 2, 3].map(|at| (format!("s{at}"), format!("source.file = 's{at}'")));
    sources.iter().zip(texts).for_each(|((name, _), text)| _ = site.write(name, text));
    site.list(&sources.each_ref().map(|(name, source)| (name.as_str(), "string", source.as_str())));
    let agent = site.agent("list.toml");
    until("all values", || {
        (100..104).all(|index| agent.read(index).starts_with('0')).then_some(())
    });
    let read = |items: &str| format!("marathontp read {} {items}", agent.address);
    assert_eq!(site.run(&read("100")).ok(), "100  02:00\n");
    let table: String =
        (100..).zip(texts).map(|(index, text)| format!("{index}  {text}\n")).collect();
    assert_eq!(site.run(&read("100-103")).ok(), table);
    assert_eq!(site.spawn(&read("100 --watch 10ms")).printed(" 100="), r#""02:00""#);
}

#[test]
fn a_device_with_another_identifier_gives_no_values_and_takes_no_writes() {
    for asks_catalog in [true, false] {
        let site = Site::new();
        let list = |identifier: &str| {
            format!("device.identifier = '{identifier}'\n{}", bytes_named(&["level"]))
        };
        site.write("pump.toml", list("pump"));
        let agent = site.write("list.toml", list("weather")).agent("list.toml");
        let flag = if asks_catalog { "" } else { "--no-catalog" };
        let line = |verb: &str, items: &str| {
            format!("marathontp {verb} {} --list pump.toml {flag} {items}", agent.address)
        };
        for (verb, items) in
            [("read", ""), ("read", "100"), ("write", "level=9"), ("write", "100=9")]
        {
            let ran = site.run(&line(verb, items));
            assert_eq!(ran.stdout, "");
            ran.fails(1, &["`pump`", "`weather`"]);
        }
        assert_eq!(agent.read(100), "0:By:5");

        let watch = site.spawn(&line("read", "--watch 10ms"));
        watch.printed("`weather`");
        assert!(!watch.output().contains("level="));
        site.write("list.toml", list("pump"));
        agent.process.reload();
        watch.printed("level=5");
        site.write("list.toml", list("boiler"));
        agent.process.reload();
        watch.printed("`boiler`");
    }
}

#[test]
fn a_list_takes_no_value_of_another_type_and_its_index_means_its_entry() {
    let site = Site::new();
    site.write("old.toml", bytes_named(&["heater", "notice"]));
    let agent = site
        .list(&[
            ("door", "byte", SETTING),
            ("notice", "string", "value = 'hi'"),
            ("heater", "byte", SETTING),
        ])
        .agent("list.toml");
    let run = |verb, items| {
        site.run(&format!("marathontp {verb} {} --list old.toml {items}", agent.address))
    };
    run("write", "100=9").fails(1, &["nothing was written", "`heater`"]);
    assert_eq!([100, 102].map(|index| agent.read(index)), ["0:By:1"; 2]);
    run("read", "notice").fails(1, &["disagrees"]);
}

/// Index 100 has a sink that adds a line to `log`.
fn logging_agent(site: &Site) -> Agent {
    let sink = "sink.command = ['sh', '-c', 'echo x >> log']";
    site.list(&[("dose", "byte", &format!("access = 'read-write'\n{sink}"))]).agent("list.toml")
}

/// Passes datagrams on, but loses the first answer to a write. From then on they go to `successor`.
fn lose_an_answer(device: SocketAddr, successor: SocketAddr) -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (address, mut room) = (socket.local_addr().unwrap(), [0; 2000]);
    std::thread::spawn(move || {
        let (mut client, mut is_lost) = (address, false);
        while let Ok((length, sender)) = socket.recv_from(&mut room) {
            let datagram = &room[..length];
            if ![device, successor].contains(&sender) {
                client = sender;
                socket.send_to(datagram, if is_lost { successor } else { device }).unwrap();
            } else if !is_lost && datagram.split(|&byte| byte == b':').nth(3) == Some(b"2") {
                is_lost = true;
            } else {
                socket.send_to(datagram, client).unwrap();
            }
        }
    });
    address
}

#[test]
fn a_write_whose_answer_is_lost_acts_once_even_if_the_agent_restarts() {
    for (item, restarts) in [("dose", true), ("100", true), ("dose", false), ("100", false)] {
        let site = Site::new();
        let runs = [(); 2].map(|()| logging_agent(&site));
        let relay = lose_an_answer(runs[0].address, runs[usize::from(restarts)].address);
        let ran = site.run(&format!("marathontp write {relay} {item}=1 --timeout 500ms"));
        if restarts {
            ran.fails(1, &["unconfirmed"])
        } else {
            drop(ran.ok())
        }
        assert_eq!(site.read("log"), "x\n", "{item}, {restarts}");
    }
}

#[tokio::test]
async fn the_librarys_writes_act_once_too_however_many_they_are() {
    let site = Site::new();
    let runs = [(); 2].map(|()| logging_agent(&site));
    let relay = lose_an_answer(runs[0].address, runs[1].address).to_string();
    let mut client =
        Client::builder().timeout(Duration::from_millis(500)).connect(&relay).await.unwrap();
    let values = vec![(Index(100), 1_u8.into()); 20];
    assert!(matches!(client.write(&values[..1]).await, Err(Error::NoAnswer(_))));
    assert_eq!(site.read("log").lines().count(), 1);
    assert_eq!(client.write(&values).await.unwrap(), [Code::OK; 20]);
    assert_eq!(site.read("log").lines().count(), 21);
}

#[test]
fn a_device_without_a_run_gets_a_write_once_even_if_it_ignores_the_question() {
    let site = Site::new();
    let (_device, port) = site.simulate(1, "--plain");
    for answers_question in [true, false] {
        let relay = Relay::to(([127, 1, 0, 1], port).into(), move |request| {
            request != "2:110:3}" && (answers_question || !request.contains("65535"))
        });
        let write = |value| {
            site.run(&format!("marathontp write {} 110={value} --timeout 300ms", relay.address))
        };
        write(3).fails(1, &["unconfirmed"]);
        assert_eq!(relay.count("2:"), 1);
        write(4).ok();
    }
}

#[test]
fn a_write_that_is_interrupted_is_said_to_be_unconfirmed() {
    let site = Site::new();
    let agent = logging_agent(&site);
    let relay = lose_an_answer(agent.address, agent.address);
    let write = site.spawn(&format!("marathontp write {relay} dose=1 --timeout 1h"));
    until("the sink", || (!site.read("log").is_empty()).then_some(()));
    write.stop(Signal::SIGINT).fails(1, &["No value from `dose` on is confirmed"]);
}
