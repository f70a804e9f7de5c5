//! What catalogs make of a scrape.

use super::agent::longs;
use super::*;
use crate::export::exposition::{Cursor, Exposition};
use crate::export::stream::Progress;

impl Bench {
    /// Without the prefix of names. No series, TYPE, HELP or label of a series stands twice in it.
    fn scrape(&self) -> Vec<String> {
        let exposition = Exposition::of_all(self.poller.readings.fleet_state());
        let (mut cursor, mut text) = (Cursor::default(), Vec::new());
        while exposition.write(&mut cursor, &mut text) == Progress::More {}
        let text = String::from_utf8(text).unwrap().replace("marathontp_", "").replace('"', "");
        let mut seen = HashSet::new();
        for line in text.lines() {
            let mut key: Vec<_> = line.split([' ', '{', ',', '}']).collect();
            if line.starts_with('#') {
                key.truncate(3);
            } else {
                key.pop();
                key.sort_unstable();
                let names = key.iter().filter_map(|label| Some(label.split_once('=')?.0));
                assert_eq!(names.clone().collect::<HashSet<_>>().len(), names.count(), "{line}");
            }
            assert!(seen.insert(key), "{line} stands twice");
        }
        text.lines().map(String::from).collect()
    }

    #[track_caller]
    fn assert_scrape_has(&self, expected: &[&str]) {
        let lines = self.scrape();
        for line in expected {
            assert!(lines.iter().any(|found| found == line), "{line} is not in {lines:#?}");
        }
    }
}

#[test]
fn a_label_whose_name_is_taken_is_exported_under_another() {
    let records = longs(&[
        "a&label.site=x",
        "a&label.exported_site=x",
        "b&label.device=x&label.entry=y",
        "c&label.state=x&state.103=on",
        "d&label.reason=x",
    ]);
    let records = records + "index=200&name=e&type=St&label.value=x;";
    let mut bench = Bench::with_catalogs("labels = { site = 's', value = 'v' }", &[&records]);
    bench.agent(0).values.extend([(104, None), (200, Some("t".into()))]);
    bench.run(SECOND);
    bench.assert_scrape_has(&[
        "a{device=d0,site=s,value=v,exported_site=x} 100",
        "a{device=d0,site=s,value=v,exported_exported_site=x} 101",
        "b{device=d0,site=s,value=v,exported_device=x,entry=y} 102",
        "c_state{device=d0,site=s,value=v,state=on,exported_state=x} 1",
        "entry_error{device=d0,site=s,value=v,entry=d,reason=not_found,exported_reason=x} 1",
        "e_info{device=d0,site=s,value=v,exported_value=t,exported_exported_value=x} 1",
    ]);
}

#[test]
fn a_catalog_takes_no_series_that_is_the_masters_or_an_earlier_entrys() {
    let records = longs(&[
        "a&unit=b",
        "a_b",
        "up",
        "list_mismatch",
        "master_devices",
        "polls&kind=counter",
        "c&unit=state&state.1=on",
        "d&state.1=%01&state.2=%02",
    ]);
    let mut bench = Bench::with_catalogs("", &[&records]);
    bench.run(SECOND);
    bench.assert_scrape_has(&["a_b{device=d0} 100", "up{device=d0} 1"]);
    assert!(bench.shown(0)[1..].iter().all(|shown| shown.ends_with(" series_taken")));
}

#[test]
fn mixed_versions_share_one_heading_whichever_came_first() {
    let versions = ["n_total&description=A", "n&kind=counter", "n&kind=counter&description=B"]
        .map(|record| longs(&[record]));
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0]] {
        let mut bench = Bench::with_catalogs("", &order.map(|at| &*versions[at]));
        bench.run(SECOND);
        bench.assert_scrape_has(&["# HELP n_total B", "# TYPE n_total counter"]);
        assert_eq!(bench.scrape().iter().filter(|line| line.starts_with("n_total")).count(), 3);

        (0..3).for_each(|number| bench.serve(number, &versions[0]));
        bench.run(SECOND * 2);
        bench.assert_scrape_has(&["# HELP n_total A", "# TYPE n_total gauge"]);
    }
}

#[test]
fn a_fleets_list_sets_the_heading() {
    let mut bench = Bench::with_catalogs("", &["", &longs(&["v0&description=A"]), ""]);
    bench.files.write("own.toml", integers(2));
    bench.files.write("other.toml", integers(1));
    let fleet = devices([0]) + "list = 'own.toml'\n" + &devices([1, 2]) + "list = 'other.toml'";
    bench.serve(0, &longs(&["v0", "v1"]));
    bench.reload("", &fleet);
    bench.run(SECOND * 2);
    bench.assert_scrape_has(&[
        "# HELP v0 v0",
        "v0{device=d1} 100",
        "list_mismatch{device=d0} 0",
        "list_mismatch{device=d2} 1",
    ]);
}
