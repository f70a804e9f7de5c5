//! What a reload must leave alone.

use crate::support::*;

#[test]
fn an_emptied_file_leaves_the_old_fleet_running() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let inventory = format!("name,address,list\npump,{},list.toml", agent.address);
    let fleet = "write-token-file = 'token'\n[[inventory]]\nfile = 'devices.csv'\n\
                 [[device]]\nname = 'idle'\naddress = '127.0.0.1:9'\nlist = 'placeholder.toml'";
    let files = [
        ("list.toml", "[[entry]]\nindex = 110\nname = 'setpoint'\ntype = 'single'"),
        ("devices.csv", &inventory),
        ("token", "letmein"),
        ("fleet.toml", fleet),
    ];
    for (name, text) in files.into_iter().chain([("placeholder.toml", "")]) {
        site.write(name, text);
    }
    let master = site.master(fleet);
    master.until_that("a value", |scrape| scrape.sum("setpoint").is_some());

    for (name, text) in files {
        for emptied in ["", "\n", "\u{FEFF}\r\n"] {
            site.write(name, emptied);
            let line = master.process.reload();
            assert!(line.contains(name), "{name} as {emptied:?}: {line}");
            let scrape = master.scrape();
            assert_eq!(scrape.sum("master_last_reload_successful"), Some(0.0));
            assert!(scrape.sum("setpoint").is_some());
        }
        site.write(name, text);
    }
    assert!(master.process.reload().contains("reloaded: 2 devices"));
}

#[test]
fn a_fleet_or_an_included_list_cut_to_its_head_leaves_the_old_fleet_running() {
    let site = Site::new();
    let agent = site.agent("pump-station");
    let fleet =
        format!("[[device]]\nname = 'a'\naddress = '{}'\nlist = 'list.toml'", agent.address);
    let included = "[[entry]]\nindex = 110\nname = 'setpoint'\ntype = 'single'";
    site.write("included.toml", included);
    let own = "[[entry]]\nindex = 101\nname = 'pressure'\ntype = 'long'";
    site.write("list.toml", format!("include = ['included.toml', 'placeholder.toml']\n{own}"));
    let master = site.write("placeholder.toml", "").master(&fleet);
    master.until_that("a value", |scrape| scrape.sum("setpoint").is_some());

    for (name, head, whole) in
        [("included.toml", "", included), ("fleet.toml", "[defaults]\ninterval = '1s'", &fleet)]
    {
        site.write(name, head);
        let line = master.process.reload();
        assert!(line.contains(name) && line.contains("has lost all its"), "{line}");
        assert!(master.scrape().sum("setpoint").is_some());
        site.write(name, whole);
    }
    assert!(master.process.reload().contains("reloaded: 1 device"));
    assert!(site.master("[defaults]").process.reload().contains("reloaded: 0 devices"));
}
