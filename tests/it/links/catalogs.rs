//! An agent that dials in with another list than the fleet has for it.

use serde_json::json;

use super::dial_in::{IOT, KEY, Link, ULEP};
use crate::support::*;

const LEVEL: &str = "topic = 1\naccess = 'read-write'\nvalue = 250\nunit = 'meters'";

impl Link {
    /// The fleet has the list `given`, and the agent `own`.
    fn pair(&self, site: &Site, given: &str, own: &str) -> (Master, Agent) {
        let Self { table, device, protocol, flags } = self;
        let master = site.write("key", KEY).write("token", "letmein").master(&format!(
            "write-token-file = 'token'\n{table}\nlisten = '127.0.0.1:0'\n\
             [[device]]\nname = 'pump-1'\nlist = '{given}'\n{device}"
        ));
        let address = master.process.logged(&format!("listening for {protocol} on "));
        let flags = flags.replace("MASTER", &address).replace("ID", "1").replace("KEY", "key");
        (master, site.agent(&format!("{own} {flags}")))
    }
}

#[test]
fn centimetres_are_neither_exported_nor_written_as_metres() {
    for link in [ULEP, IOT] {
        let site = Site::new();
        site.list(&[("level", "long", LEVEL), ("other", "byte", "topic = 2\nvalue = 7")]);
        site.write("own.toml", site.read("list.toml").replace("meters", "centimeters"));
        let (master, agent) = link.pair(&site, "list.toml", "own.toml");
        let scrape = master.until("other", 7);
        let error = r#"entry_error{device="pump-1",entry="level",reason="mismatch"}"#;
        let found = ["level_meters", error, "list_mismatch"].map(|series| scrape.sum(series));
        assert_eq!(found, [None, Some(1.0), Some(1.0)]);
        assert_eq!(
            master.write("pump-1", json!({ "entry": "level", "value": "5" }))["outcome"],
            "not_sent"
        );
        assert_eq!(agent.read(100), "0:Lo:250");

        site.write("own.toml", site.read("list.toml"));
        agent.process.reload();
        assert_eq!(master.until("level_meters", 250).sum("list_mismatch"), Some(0.0));
    }
}

#[test]
fn a_wholly_different_list_shows_its_own_identifier_and_no_value() {
    for link in [ULEP, IOT] {
        let site = Site::new();
        site.list(&[(
            "tank_level",
            "single",
            "topic = 1\nvalue = 9\n[device]\nidentifier = 'vane'",
        )]);
        let (master, _agent) = link.pair(&site, "pump-station", "list.toml");
        let scrape = master.until("list_mismatch", 1);
        assert!(scrape.0.contains(r#"identifier="vane""#), "{}", scrape.0);
        let entries = master.json("api/devices?device=pump-1")["entries"].take();
        assert_eq!(Some(entries.as_array().unwrap().len() as f64), scrape.sum("entry_error"));
    }
}

#[test]
fn a_host_that_dials_in_says_that_its_disks_and_interfaces_are_missing() {
    let site = Site::new();
    let (master, _agent) = IOT.pair(&site, "linux-host", "linux-host");
    let scrape = master.until("list_mismatch", 0);
    for entry in ["filesystem_available", "network_received"] {
        let error = format!(r#"entry_error{{device="pump-1",entry="{entry}",reason="no_rows"}}"#);
        assert_eq!(scrape.sum(&error), Some(1.0), "{}", scrape.0);
    }
}

#[test]
fn a_deadband_holds_back_a_gauge_and_never_a_counter() {
    let site = Site::new();
    let keys = "access = 'read-write'\nvalue = 0\ndeadband = 100";
    site.list(&[("level", "long", keys), ("starts", "long", &format!("{keys}\nkind = 'counter'"))]);
    let (master, agent) = IOT.pair(&site, "list.toml", "list.toml");
    master.until("starts_total", 0);
    assert_eq!([agent.write(100, 1), agent.write(101, 1)], ["0", "0"]);
    assert_eq!(master.until("starts_total", 1).sum("level"), Some(0.0));
}
