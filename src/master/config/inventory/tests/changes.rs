use std::path::PathBuf;
use std::sync::Arc;

use super::*;
use crate::input::Document;
use crate::master::Configuration;
use crate::master::config::Finding;
use crate::master::config::configuration::Update;

fn update(configuration: &Configuration, place: usize, path: &PathBuf, text: &str) -> Update {
    configuration.updated(place, vec![Finding::Read(Arc::new(Document::new(path, text)))])
}

fn rows(count: usize) -> String {
    (1..=count).fold("name,address\n".to_owned(), |csv, n| csv + &format!("d{n},10.0.0.{n}\n"))
}

#[test]
fn a_file_that_was_cut_short_is_not_taken() {
    let files = Files::new();
    let path = files.write("d.csv", rows(100));
    let loaded = source(&files, "[[inventory]]\nfile = 'd.csv'\nevery = '1s'").load().unwrap();
    let after = |text: &str| update(&loaded.configuration, 0, &path, text);
    for (text, cause) in [
        (rows(12).trim_end_matches("2\n"), "looks cut short"),
        (rows(70).trim_end_matches("0\n"), "looks cut short"),
        (rows(120).trim_end_matches("0\n"), "looks cut short"),
        ("name,address,site\nd1,10.0.0.1,nor", "looks cut short"),
        ("", "no header"),
    ] {
        let Update { fleet, errors, configuration, .. } = after(text);
        assert!(fleet.is_none() && errors[0].to_string().contains(cause), "{errors:?}");
        assert_eq!(configuration.inventories[0].device_count(), 100);
    }
    for count in [0, 49] {
        assert_eq!(after(&rows(count)).fleet.unwrap().devices.len(), count);
    }
    assert!(loaded.configuration.inventories[0].look_at_files().is_empty());
}

#[test]
fn target_groups_are_emptied_only_by_saying_so() {
    let files = Files::new();
    let path = files.write("t.yml", "- targets: [a]\n");
    let loaded = source(&files, "[[inventory]]\nfile = 't.yml'").load().unwrap();
    for text in ["\n", "---\n", "--- # generated\n# at noon\n"] {
        let errors = update(&loaded.configuration, 0, &path, text).errors;
        assert!(errors[0].to_string().contains("is empty"));
    }
    assert!(update(&loaded.configuration, 0, &path, "[]").fleet.unwrap().devices.is_empty());
}

#[test]
fn a_bad_file_loses_what_it_no_longer_names_and_gains_nothing() {
    let files = Files::new();
    let paths = [files.write("d.csv", rows(3)), files.write("t.yml", "- targets: [a, b]\n")];
    let fleet = "inventory = [{ file = 'd.csv', every = '1s' }, { file = 't.yml' }]";
    let loaded = source(&files, fleet).load().unwrap();
    let names = |place: usize, text: &str| {
        let update = update(&loaded.configuration, place, &paths[place], text);
        assert_eq!(update.errors.len(), 1, "{text}");
        let devices = update.fleet?.devices;
        Some(Vec::from_iter(devices.iter().map(|device| &*device.name)).join(" "))
    };
    let bad_rows = "name,address\nnew,h\nd1,no address\nslipped,d3,10.0.0.3\n";
    assert_eq!(names(0, bad_rows).unwrap(), "a b d1 d3");
    assert_eq!(
        names(1, "- targets: [b, c, 'no address']\n- tragets: [d]\n").unwrap(),
        "b d1 d2 d3"
    );
    for (place, unparsed) in
        [(0, "d1,10.0.0.1\n"), (0, "name,address\nd1,\"h\n"), (1, "- targets: [b")]
    {
        assert_eq!(names(place, unparsed), None);
    }
}

#[test]
fn a_refused_reload_loses_the_devices_inventories_and_networks_that_are_no_longer_named() {
    let files = Files::new();
    let device = |name| format!("[[device]]\nname = '{name}'\naddress = 'h'\n");
    let kept = device("a") + "[[inventory]]\nfile = 'd.csv'\n[[network]]\ncidr = '10.1.0.0/24'\n";
    let gone = device("b") + "[[inventory]]\nfile = 't.yml'\n[[network]]\ncidr = '10.2.0.0/24'\n";
    files.write("d.csv", rows(2));
    files.write("t.yml", "- targets: [t]\n");
    let running = source(&files, &(kept.clone() + &gone)).load().unwrap().configuration;
    let after =
        |text: &str| source(&files, text).without_taken_out(&running).map(|left| left.fleet);
    for says_nothing in ["", "[[device]", &(kept.clone() + &gone + "typo = 1")] {
        assert!(after(says_nothing).is_none(), "{says_nothing}");
    }
    files.write("d.csv", rows(1));
    let left = after(&format!("typo = 1\n{kept}{}", device("new"))).unwrap();
    assert_eq!(summary(&left), ["a h:50000", "d1 10.0.0.1:50000"]);
    assert_eq!(left.networks.all.len(), 1);
    assert_eq!(after("[[device]").unwrap().devices.len(), 4, "the sheet speaks for itself");
}

#[test]
fn a_link_that_comes_to_lead_nowhere_keeps_its_devices() {
    let files = Files::new();
    let target = files.write("volume", r#"[{"targets": ["a"]}]"#);
    std::os::unix::fs::symlink(&target, target.with_file_name("t.json")).unwrap();
    let loaded = source(&files, "[[inventory]]\nfile = '*.json'").load().unwrap();
    std::fs::remove_file(target).unwrap();
    let findings = loaded.configuration.inventories[0].look_at_files();
    let update = loaded.configuration.updated(0, findings);
    assert!(update.fleet.is_none() && update.errors.len() == 1);
}

#[test]
fn a_key_or_a_list_is_read_again_only_when_it_comes_back_into_use() {
    let files = Files::new();
    let replace_files = |round: u8| {
        files.write("iot.key", format!("secret-{round}"));
        files.write("xtea.key", format!("xtea-{round}"));
        files.write(
            "list.toml",
            format!("[[entry]]\nindex = 100\nname = 'v{round}'\ntype = 'long'"),
        );
    };
    let sheet = |retries: u8| {
        format!(
            "name,address,iot_key_file,list,x,r\na,h,,list.toml,xtea.key,{retries}\nb,,iot.key,,,\n"
        )
    };
    replace_files(1);
    let path = files.write("d.csv", sheet(1));
    let fleet = "[iot]\nlisten = '127.0.0.1:0'\n[[inventory]]\nfile = 'd.csv'\nevery = '1s'\n\
                 protocol = '1.1'\ncolumns = { xtea-key-file = 'x', retries = 'r' }";
    let Loaded { fleet, configuration, .. } = source(&files, fleet).load().unwrap();
    let is_unchanged = |later: Update| {
        let ([a, b], later) = ([0, 1].map(|at| &fleet.devices[at]), later.fleet.unwrap().devices);
        let has_same_key = a.profile.settings.xtea_key == later[0].profile.settings.xtea_key;
        [has_same_key, a.list == later[0].list, b.endpoint == later[1].endpoint]
    };
    replace_files(2);
    assert_eq!(is_unchanged(update(&configuration, 0, &path, &sheet(2))), [true; 3]);
    let without = update(&configuration, 0, &path, "name,address,x,r\nc,h,,\n").configuration;
    assert_eq!(is_unchanged(update(&without, 0, &path, &sheet(1))), [false; 3]);
}

#[test]
fn a_device_moves_between_inventories_in_either_order() {
    let files = Files::new();
    let (old, new) = ("name,address\na,old\nb,h\n", "name,address\na,new\n");
    let paths = [files.write("0.csv", old), files.write("1.csv", rows(0))];
    let fleet = "inventory = [{ file = '0.csv', every = '1s' }, { file = '1.csv', every = '1s' }]";
    let loaded = source(&files, fleet).load().unwrap();
    let in_both = update(&loaded.configuration, 1, &paths[1], new);
    assert_eq!(summary(&in_both.fleet.unwrap()), ["a old:50000", "b h:50000"]);
    let moved = update(&in_both.configuration, 0, &paths[0], "name,address\nb,h\n");
    assert_eq!(summary(&moved.fleet.unwrap()), ["a new:50000", "b h:50000"]);
}

#[test]
fn shards_divide_a_changed_inventory_and_poll_gives_way_to_it() {
    let files = Files::new();
    let path = files.write("d.csv", rows(0));
    let share = |shard: &str| {
        let fleet = source(&files, "[[inventory]]\nfile = 'd.csv'\nevery = '1s'");
        let poll = ["10.0.0.1", "10.0.1.1"].map(|target| target.parse().unwrap()).into();
        let loaded = FleetSource { shard: shard.parse().unwrap(), poll, ..fleet }.load().unwrap();
        summary(&update(&loaded.configuration, 0, &path, &rows(20)).fleet.unwrap())
    };
    let (halves, whole) = (["0/2", "1/2"].map(share), share("0/1"));
    let mut joined = halves.concat();
    joined.sort();
    assert_eq!(joined, whole);
    assert!(whole.len() == 21 && halves.iter().all(|half| !half.is_empty()));
}
