//! Devices that are not, or are no longer, what the master takes them for.

use serde_json::{Value as Json, json};

use crate::support::*;

const WRITABLE: &str = "access = 'read-write'\nvalue = 0";

/// Writes the fleet's list, which `edit` makes of the one in `list.toml`.
fn master_of(site: &Site, address: std::net::SocketAddr, edit: (&str, &str), keys: &str) -> Master {
    site.write("token", "letmein")
        .write("given.toml", site.read("list.toml").replace(edit.0, edit.1));
    site.master(&format!(
        "write-token-file = 'token'\n[[device]]\nname = 'd'\naddress = '{address}'\nlist = 'given.toml'\n{keys}"
    ))
}

fn write(master: &Master, entry: &str) -> Json {
    master.write("d", json!({ "entry": entry, "value": "1" }))["outcome"].take()
}

#[track_caller]
fn assert_mismatch(master: &Master, entry: &str) {
    let scrape =
        master.until(&format!(r#"entry_error{{device="d",entry="{entry}",reason="mismatch"}}"#), 1);
    assert_eq!([scrape.sum(entry), scrape.sum("list_mismatch")], [None, Some(1.0)]);
    assert_eq!(write(master, entry), "not_sent");
}

#[test]
fn a_write_for_a_heater_never_moves_the_door_of_a_device_that_boots_after_a_failed_poll() {
    let (site, switch) = (Site::new(), Switch::new());
    let agent = site.list(&[("door", "byte", WRITABLE)]).agent("list.toml");
    let master =
        master_of(&site, switch.address, ("door", "heater"), "interval = '1h'\ntimeout = '300ms'");
    master.until("up", 0);
    assert_eq!(write(&master, "heater"), "not_sent");
    switch.lead_to(agent.address);
    assert_eq!(write(&master, "heater"), "not_sent");
    assert_mismatch(&master, "heater");
    assert_eq!((agent.read(100), switch.writes()), ("0:By:0".into(), 0));
}

#[test]
fn a_twin_that_is_swapped_in_between_two_polls_gets_no_write_with_the_old_fingerprint() {
    let (site, switch) = (Site::new(), Switch::new());
    let [first, twin] = ["A", "B"].map(|serial| {
        site.list(&[("valve", "byte", &format!("{WRITABLE}\n[device]\nserial = '{serial}'"))])
            .agent("list.toml")
    });
    switch.lead_to(first.address);
    let master = master_of(&site, switch.address, ("", ""), "interval = '1h'");
    master.until("up", 1);
    let write_as_shown = |details: &Json| {
        let fingerprint = &details["entries"][0]["fingerprint"];
        master.write("d", json!({ "entry": "valve", "value": "1", "fingerprint": fingerprint }))["outcome"].take()
    };
    let details = master.json("api/devices?device=d");
    switch.lead_to(twin.address);
    assert_eq!((write_as_shown(&details), switch.writes()), (json!("not_sent"), 0));

    let details = until("the twin", || {
        Some(master.json("api/devices?device=d")).filter(|shown| shown["serial"] == "B")
    });
    assert_eq!((write_as_shown(&details), twin.read(100)), (json!("done"), "0:By:1".into()));
}

#[test]
fn pressure_is_neither_exported_nor_written_as_flow() {
    let site = Site::new();
    let agent = site.list(&[("pressure", "byte", WRITABLE)]).agent("list.toml");
    assert_mismatch(&master_of(&site, agent.address, ("pressure", "flow"), ""), "flow");
    assert_eq!(agent.read(100), "0:By:0");
}

#[test]
fn a_device_without_a_catalog_and_with_another_identifier_has_no_values_and_takes_no_writes() {
    let (site, switch) = (Site::new(), Switch::new());
    let [weather, pump] = ["weather", "pump"].map(|identifier| {
        let keys = format!("{WRITABLE}\n[device]\nidentifier = '{identifier}'");
        site.list(&[("level", "byte", &keys)]).agent("list.toml")
    });
    switch.lead_to(pump.address);
    let master = master_of(
        &site,
        switch.address,
        ("", ""),
        "catalog = false\ninterval = '100ms'\nstatistics-interval = '1h'",
    );
    master.until("level", 0);
    weather.write(100, 9);
    switch.lead_to(weather.address);
    master.until_that("the mismatch", |scrape| {
        assert_ne!(scrape.sum("level"), Some(9.0), "wind passes for a level");
        scrape.sum("level").is_none()
    });
    assert_mismatch(&master, "level");
    assert_eq!(switch.writes(), 0);
}

#[test]
fn a_fault_is_not_exported_as_running() {
    let site = Site::new();
    let keys = "access = 'read-write'\nvalue = 1\nstates = { 0 = 'off', 1 = 'fault' }";
    let agent = site.list(&[("pump", "byte", keys)]).agent("list.toml");
    let master = master_of(&site, agent.address, ("fault", "running"), "");
    assert_mismatch(&master, "pump");
    assert_eq!(master.scrape().sum("pump_state"), None);
}

#[test]
fn a_write_whose_answer_is_lost_acts_once_whether_or_not_the_agent_restarts() {
    for (keys, restarts, outcome) in
        [("", false, "done"), ("", true, "unconfirmed"), ("catalog = false", true, "unconfirmed")]
    {
        let (site, switch) = (Site::new(), Switch::new());
        let sink = "access = 'read-write'\nsink.command = ['sh', '-c', 'echo x >> doses']";
        let [before, after] =
            [(); 2].map(|()| site.list(&[("dose", "byte", sink)]).agent("list.toml"));
        switch.lead_to(before.address);
        switch.lose_write_answers(true);
        let master = master_of(
            &site,
            switch.address,
            ("", ""),
            &format!("interval = '1h'\nretries = 3\n{keys}"),
        );
        master.until("up", 1);
        std::thread::scope(|scope| {
            let caller = scope.spawn(|| write(&master, "dose"));
            until("the lost answer", || switch.has_lost_an_answer().then_some(()));
            switch.lead_to(if restarts { after.address } else { before.address });
            switch.lose_write_answers(false);
            assert_eq!(caller.join().unwrap(), outcome);
        });
        assert_eq!(site.read("doses"), "x\n");
    }
}

#[test]
fn a_master_that_was_stopped_serves_no_value_from_before() {
    let (site, switch) = (Site::new(), Switch::new());
    let agent = site.list(&[("level", "byte", WRITABLE)]).agent("list.toml");
    switch.lead_to(agent.address);
    let master = master_of(
        &site,
        switch.address,
        ("", ""),
        "interval = '200ms'\ntimeout = '1s'\nretries = 0",
    );
    master.until("level", 0);
    master.process.signal(Signal::SIGSTOP);
    let stopped = std::time::Instant::now();
    agent.write(100, 1);
    // With no answer after it, only the age of the old value can have it withheld.
    switch.cut();
    until("its values to be long overdue", || (stopped.elapsed().as_secs() >= 5).then_some(()));
    master.process.signal(Signal::SIGCONT);
    let scrape = master.scrape();
    assert_eq!((scrape.sum("level"), scrape.sum("up").unwrap_or(0.0)), (None, 0.0));
    assert_eq!(scrape.sum("down_reason"), Some(1.0));
    switch.lead_to(agent.address);
    master.until("level", 1);
}
