//! Devices that dial in, from their state machine's side.

use tokio::sync::mpsc::{self, error::TryRecvError};

use super::writes::assert_not_sent;
use super::*;
use crate::list::ExchangeList;
use crate::list::catalog::Catalog;
use crate::master::device::{Connection, Event, LinkEvent};
use crate::master::readings::ConnectionId;
use crate::master::{Received, WriteOrder};
use crate::wire::Index;
use crate::wire::extension::CatalogPage;

const LIST: &str = "[device]\nidentifier = 'pump'\n\
    [[entry]]\nindex = 100\nname = 'level'\ntype = 'long'\nunit = 'meters'\ntopic = 1\n";
const DEVICE: &str =
    "[[device]]\nname = 'd0'\nulep-id = 1\n[ulep]\nlisten = ':1'\nkey-file = 'key'";

struct Link {
    id: ConnectionId,
    writes: mpsc::Receiver<Box<WriteOrder>>,
}

impl Bench {
    fn dialled(list: &str, settings: &str) -> Self {
        let mut bench = Self::new(list, "", "");
        bench.files.write("key", "0123456789abcdef");
        bench.reload(settings, DEVICE);
        bench
    }

    fn connect(&mut self, number: u16) -> Link {
        let device = self.poller.readings.fleet_state().fleet.devices[0].clone();
        let (sender, writes) = mpsc::channel(1);
        let link = Link { id: ConnectionId(number.into()), writes };
        let (peer, endpoint, list) = (address(number), device.endpoint, device.list);
        self.tell(
            &link,
            LinkEvent::Connected(Box::new(Connection { peer, endpoint, list, writes: sender })),
        );
        link
    }

    fn tell(&mut self, link: &Link, event: LinkEvent) {
        self.poller.handle(self.now, self.id("d0"), Event::Link(link.id, event));
    }

    fn receive(&mut self, link: &Link, content: Received) {
        self.tell(link, LinkEvent::Frame { content, lapses: self.now.instant + SECOND * 45 });
    }

    fn receive_catalog(&mut self, link: &Link, list: &str) {
        self.receive(link, Received::Mark);
        self.receive(link, page_of(list));
    }
}

fn page_of(list: &str) -> Received {
    let catalog = Catalog::new(&ExchangeList::parse("", list).unwrap(), &[]);
    let mut page = Vec::new();
    CatalogPage::write(catalog.revision, catalog.text.as_bytes(), 0, &mut page);
    Received::Page(page)
}

fn level(value: i64) -> Received {
    Received::Value(Index(100), Ok(value.into()))
}

#[test]
fn a_catalog_that_disagrees_costs_the_values_and_the_writes_as_in_a_poll() {
    for (old, new, shown) in [
        ("100", "200", "level 250"),
        ("meters", "centimeters", "level mismatch"),
        ("'pump'", "'vane'", "level mismatch"),
        ("long", "string", "level mismatch"),
        ("level", "wind", "level mismatch"),
        ("topic = 1", "topic = 2", "level mismatch"),
        ("topic = 1", "topic = 1\nencoding = 'be'", "level mismatch"),
    ] {
        let mut bench = Bench::dialled(LIST, "");
        let mut link = bench.connect(1);
        let mut outcome = bench.write(0, 5);
        assert!(link.writes.is_empty(), "it has not shown what it is");
        bench.receive_catalog(&link, &LIST.replace(old, new));
        bench.receive(&link, level(250));
        assert_eq!(bench.shown(0), [shown], "{new}");
        assert!(bench.status("d0").disagreement().is_some(), "{new}");
        assert_eq!(*bench.status("d0").identity.identifier == *"vane", old == "'pump'");
        assert_eq!(link.writes.try_recv().is_ok(), shown == "level 250");
        if shown == "level mismatch" {
            assert_not_sent(outcome.try_recv().unwrap(), "something else in its place");
        }
    }
}

#[test]
fn no_value_counts_while_a_catalog_is_incomplete_or_refused() {
    let mut bench = Bench::dialled(LIST, "[catalogs]\nmax-bytes = 9");
    let link = bench.connect(1);
    bench.receive(&link, Received::Mark);
    bench.receive(&link, level(1));
    assert_eq!(bench.shown(0), ["level no_catalog"]);
    bench.receive_catalog(&link, LIST);
    bench.receive(&link, level(2));
    assert_eq!(bench.shown(0), ["level no_catalog"]);

    bench.reload("", DEVICE);
    assert!(link.writes.is_closed(), "it must send its catalog again");
}

#[test]
fn a_catalog_that_found_no_room_is_asked_for_again() {
    let mut bench = Bench::dialled(LIST, "[catalogs]\nmax-total-bytes = 9");
    let link = bench.connect(1);
    bench.receive_catalog(&link, LIST);
    for beat in 1..=10 {
        assert!(!link.writes.is_closed());
        bench.now.instant += SECOND * 30;
        bench.receive(&link, level(beat));
    }
    assert!(link.writes.is_closed());
}

#[test]
fn after_a_bare_login_a_write_waits_a_moment_for_a_catalog() {
    for has_catalog in [true, false] {
        let mut bench = Bench::dialled(LIST, "");
        let link = bench.connect(1);
        bench.receive(&link, Received::BareLogin);
        let _outcome = bench.write(0, 5);
        bench.run(SECOND * 2);
        assert!(link.writes.is_empty());
        if has_catalog {
            bench.receive_catalog(&link, &LIST.replace("level", "door"));
        }
        bench.run(SECOND * 3);
        assert_eq!(link.writes.is_empty(), has_catalog);
    }
}

#[test]
fn a_catalog_counts_even_if_the_login_did_not_announce_it() {
    let mut bench = Bench::dialled(LIST, "");
    let link = bench.connect(1);
    bench.receive(&link, level(1));
    bench.receive(&link, page_of(&LIST.replace("meters", "feet")));
    assert_eq!(bench.shown(0), ["level mismatch"]);
}

#[test]
fn entries_with_rows_say_that_a_link_carries_none() {
    let rows = "[[entry]]\nindex = 200\nrows = 4\nname = 'tx'\ntype = 'long'\noptional = true\nsource.file = '/{if}'";
    let mut bench = Bench::dialled(&format!("{LIST}{rows}"), "");
    let link = bench.connect(1);
    bench.receive_catalog(&link, LIST);
    assert_eq!(bench.shown(0)[0], "level not_reported");
    bench.receive(&link, level(1));
    assert_eq!(
        (bench.shown(0), bench.status("d0").disagreement()),
        (vec!["level 1".into(), "tx no_rows".into()], None)
    );
}

#[test]
fn writes_go_one_at_a_time_and_end_with_their_connection() {
    let mut bench = Bench::dialled(LIST, "");
    assert_not_sent(bench.write(0, 0).try_recv().unwrap(), "not connected");
    let mut link = bench.connect(1);
    let [_first, _second, mut third] = [1, 2, 3].map(|value| bench.write(0, value));
    bench.receive(&link, Received::Nothing);
    assert_eq!((link.writes.try_recv().unwrap().value, link.writes.len()), (1_i32.into(), 0));
    bench.tell(&link, LinkEvent::WriteEnded);
    assert_eq!(link.writes.try_recv().unwrap().value, 2_i32.into());
    bench.tell(&link, LinkEvent::Disconnected("gone".to_owned()));
    assert_not_sent(third.try_recv().unwrap(), "not connected");
}

#[test]
fn a_write_for_the_device_of_one_connection_never_reaches_that_of_the_next() {
    let mut bench = Bench::dialled(LIST, "");
    let mut shown = None;
    for is_sent in [true, false] {
        let link = bench.connect(is_sent.into());
        bench.receive(&link, Received::Nothing);
        let identity = bench.status("d0").identity;
        let _outcome =
            bench.write_for(0, 1, Some(shown.get_or_insert(identity.instance()).clone()));
        assert_eq!(link.writes.len(), usize::from(is_sent));
    }
}

#[test]
fn only_the_latest_connection_counts_and_only_while_it_is_heard_from() {
    let mut bench = Bench::dialled(LIST, "");
    let first = bench.connect(1);
    bench.receive(&first, level(1));
    let second = bench.connect(2);
    bench.receive(&first, level(2));
    bench.tell(&first, LinkEvent::Disconnected("replaced".to_owned()));
    assert_eq!(
        (bench.shown(0), first.writes.is_closed()),
        (vec!["level not_reported".into()], true)
    );

    bench.receive(&second, level(3));
    assert_eq!(bench.shown(0), ["level 3"]);
    bench.now.instant += SECOND * 46;
    assert_eq!(bench.status("d0").health, Health::Overdue);
    bench.receive(&second, level(4));
    assert_eq!((bench.shown(0).len(), second.writes.is_closed()), (0, true), "it may be 46 s old");
}

#[test]
fn a_reload_ends_a_connection_only_if_its_values_would_mean_something_else() {
    for (list, key, fleet, is_kept) in [
        (format!("{LIST}description = 'new'"), "0123456789abcdef", DEVICE, true),
        (LIST.replace("meters", "feet"), "0123456789abcdef", DEVICE, false),
        (LIST.to_owned(), "fedcba9876543210", DEVICE, false),
        (LIST.to_owned(), "0123456789abcdef", &DEVICE.replace("d0", "d1"), false),
    ] {
        let mut bench = Bench::dialled(LIST, "");
        let mut link = bench.connect(1);
        bench.receive(&link, level(1));
        let stalled_scrape = bench.poller.readings.fleet_state();
        bench.files.write("list.toml", list);
        bench.files.write("key", key);
        bench.reload("", fleet);
        let expected = if is_kept { TryRecvError::Empty } else { TryRecvError::Disconnected };
        assert_eq!(link.writes.try_recv().err(), Some(expected));
        drop(stalled_scrape);
        if fleet == DEVICE {
            assert_eq!(bench.shown(0).len(), usize::from(is_kept));
        }
    }
}
