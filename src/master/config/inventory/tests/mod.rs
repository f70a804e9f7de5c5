mod changes;
mod groups;
mod sheets;

use crate::master::config::tests::{assert_refused, summary};
use crate::master::{FleetSource, Loaded, Shard};
use crate::testing::Files;

fn source(files: &Files, fleet: &str) -> FleetSource {
    FleetSource {
        file: Some(files.write("fleet.toml", fleet)),
        poll: Vec::new(),
        shard: Shard::WHOLE,
    }
}

/// A fleet of the inventory `name`, with further `keys`.
fn load(name: &str, content: impl AsRef<[u8]>, keys: &str) -> Result<Loaded, String> {
    let files = Files::new();
    files.write(name, content);
    let fleet = format!("[[inventory]]\nfile = '{name}'\n{keys}");
    source(&files, &fleet).load().map_err(|error| error.to_string())
}

fn devices(name: &str, content: impl AsRef<[u8]>, keys: &str) -> Vec<String> {
    summary(&load(name, content, keys).unwrap().fleet)
}

#[track_caller]
fn assert_warned(loaded: &Loaded, expected: &[&str]) {
    let warnings: Vec<_> = loaded.warnings.iter().collect();
    assert_eq!(warnings.len(), expected.len(), "{warnings:?}");
    for part in expected {
        assert!(
            warnings.iter().any(|warning| warning.contains(part)),
            "{part} not in {warnings:?}"
        );
    }
}

#[test]
fn a_table_that_makes_no_sense_is_refused_at_its_line() {
    for (keys, message) in [
        ("", "either `file` or `url`"),
        ("file = 'a.csv'\nurl = 'http://a'", "either `file` or `url`"),
        ("file = 'http://a/b.json'", "give it as `url`"),
        ("file = 'a.json'\ntoken-file = 't'", "are for a `url`"),
        ("file = 'a.json'\ncomment = '#'", "are for CSV"),
        ("url = 'http://a'\ncolumns = { list = 'list' }", "are for CSV"),
        ("url = 'ftp://a'", "no http or https URL"),
        ("url = 'http://localhost'\ntoken-file = 'gone'", "gone: cannot read"),
        ("file = '*/a.json'", "`*` cannot stand here"),
        ("file = '*.csv'", "`*` cannot stand here"),
        ("file = 'gone/*.json'", "cannot read the directory"),
        ("file = '/dev/null'\nevery = '1s'", "not a regular file"),
        ("file = 'a.csv'\nencoding = 'czech'", "`czech` is no encoding"),
        ("file = 'a.json'\nencoding = 'latin2'", "are for CSV"),
        ("file = 'a.csv'\ncomment = ' '", "`comment` is empty"),
        ("file = 'a.csv'\ncolumns = { intervall = 'a' }", "did you mean `interval`"),
    ] {
        assert_refused(
            Files::new().fleet(&format!("\n[[inventory]]\n{keys}")),
            &["fleet.toml:2", message],
        );
    }
}

#[test]
fn names_that_prometheus_gives_a_meaning_are_warned_of() {
    let files = Files::new();
    files.write("devices.csv", "name,address,job,instance\na,h,x,y\nb,i,x,z");
    let entry =
        |(index, name)| format!("[[entry]]\nindex = {index}\nname = '{name}'\ntype = 'long'\n");
    let list: String =
        (100..).zip(["a_count", "b_sum", "c_bucket", "d_count"]).map(entry).collect();
    files.write("list.toml", list + "kind = 'counter'\nlabels.quantile = '1'");
    let fleet = "[[inventory]]\nfile = 'devices.csv'\nlist = 'list.toml'\nlabels.le = '1'";
    assert_warned(
        &source(&files, fleet).load().unwrap(),
        &["`job`", "`instance`", "`le`", "`quantile`", "`a_count`", "`b_sum`", "`c_bucket`"],
    );
}
