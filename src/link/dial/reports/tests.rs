use super::*;
use crate::agent::Table;
use crate::testing::list_of;

const HEARTBEAT: Duration = Duration::from_secs(600);

struct Fixture {
    table: Table,
    reports: Reports,
    now: Instant,
}

impl Fixture {
    fn new(entries: &[(&str, &str, &str)]) -> Self {
        let (reports, now) = (Reports::new(|e| e.topic.is_some(), HEARTBEAT), Instant::now());
        Self { table: Table::new(list_of(entries), String::new(), now), reports, now }
    }

    fn set(&mut self, name: &str, value: impl Into<Value<'static>>) -> &mut Self {
        let list = Arc::clone(self.table.list());
        self.table.write(list.by_name(name).unwrap(), value.into(), self.now);
        self.reports.rescan();
        self
    }

    fn next(&mut self) -> Option<String> {
        let (entry, value) = self.reports.next(self.now, &self.table)?;
        Some(format!("{}={}", entry.name(), value.map_or("-".to_owned(), Value::to_string)))
    }

    fn sent(&mut self) -> String {
        std::iter::from_fn(|| self.next()).collect::<Vec<_>>().join(" ")
    }

    fn sleep(&mut self) -> &mut Self {
        self.now = self.reports.next_scan().unwrap();
        self.reports.rescan();
        self
    }
}

#[test]
fn all_go_at_first_then_changes_and_heartbeats() {
    let mut agent = Fixture::new(&[
        ("a", "long", "topic = 1\nvalue = 9007199254740992"),
        ("b", "string", "topic = 2"),
        ("c", "long", "value = 3"),
    ]);
    let start = agent.now;
    assert_eq!(agent.sent(), "a=9007199254740992 b=-");
    agent.now += HEARTBEAT / 2;
    assert_eq!(agent.set("a", 9007199254740993_i64).set("c", 4_i64).sent(), "a=9007199254740993");
    assert_eq!(agent.set("a", 9007199254740993_i64).sent(), "");
    assert_eq!((agent.sleep().sent(), agent.now - start), ("b=-".to_owned(), HEARTBEAT));
}

#[test]
fn a_deadband_holds_back_noise_but_neither_drift_nor_a_write() {
    let mut agent = Fixture::new(&[("a", "double", "topic = 1\nvalue = 10\ndeadband = 1")]);
    agent.sent();
    assert_eq!(agent.set("a", 10.5).sent(), "");
    assert_eq!(agent.set("a", 11.25).sent(), "a=11.25");
    assert_eq!(agent.set("a", 11.5).sent(), "");
    agent.reports.repeat(Index(100));
    assert_eq!(agent.sent(), "a=11.5");
}

#[test]
fn a_value_past_its_max_age_is_taken_back() {
    let keys = "topic = 1\naccess = 'local-write'\nmax-age = '1500ms'";
    let mut agent = Fixture::new(&[("a", "byte", keys)]);
    assert_eq!(agent.set("a", 1_u8).sent(), "a=1");
    assert_eq!(agent.sleep().sent(), "");
    assert_eq!(agent.sleep().sent(), "a=-");
}

#[test]
fn a_busy_entry_does_not_crowd_out_the_rest() {
    let mut agent = Fixture::new(&[("a", "byte", "topic = 1"), ("b", "byte", "topic = 2")]);
    assert_eq!(agent.set("a", 1_u8).next().unwrap(), "a=1");
    assert_eq!(agent.set("a", 2_u8).next().unwrap(), "b=-");
    assert_eq!(agent.set("a", 3_u8).sent(), "a=3");
}
