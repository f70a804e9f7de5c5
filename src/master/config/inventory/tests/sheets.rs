use std::time::Duration;

use super::*;

#[test]
fn columns_give_any_device_key() {
    let csv = "Host;Primary IPv4;Port;Poll;Proto;Tries;Catalog;Frames;Site\n\
               a;192.0.2.7/24;7;1m;1;5.0;FALSE;Angle;north\nb;2001:db8::7/64;;;1,1;;;;\n";
    let keys = "interval = '5s'\n[inventory.columns]\nname = 'host'\naddress = 'Primary IPv4'\n\
                port = 'port'\ninterval = 'Poll'\nprotocol = 'Proto'\nretries = 'Tries'\n\
                catalog = 'Catalog'\nframing = 'Frames'";
    let loaded = load("d.csv", csv, keys).unwrap();
    assert_eq!(summary(&loaded.fleet), [r#"a 192.0.2.7:7,site="north""#, "b [2001:db8::7]:8384"]);
    let settings = loaded.fleet.devices.iter().map(|device| {
        let profile = &device.profile;
        (profile.interval, profile.settings.retries, profile.uses_catalog, profile.settings.framing)
    });
    let (angle, braces) = (crate::wire::Framing::Angle, crate::wire::Framing::Braces);
    assert_eq!(
        Vec::from_iter(settings),
        [(Duration::from_secs(60), 5, false, angle), (Duration::from_secs(5), 2, true, braces)]
    );
    assert_warned(&loaded, &[]);
}

#[test]
fn columns_choose_the_labels_and_may_share_a_title() {
    let keys = "columns = { name = 'IP', address = 'IP', labels = { place = 'Site' } }";
    assert_eq!(
        devices("d.csv", "IP,Serial,Position (U),Site\n192.0.2.7,1,2,north", keys),
        [r#"192.0.2.7 192.0.2.7:50000,place="north""#]
    );
}

#[test]
fn an_export_from_netbox_needs_no_columns() {
    assert_eq!(
        devices("d.csv", "Name,Status,Site,IP Address\na,Active,north,192.0.2.7/24", ""),
        [r#"a 192.0.2.7:50000,site="north",status="Active""#]
    );
}

#[test]
fn a_column_with_the_title_of_a_key_is_that_key() {
    let csv = "name,address,Port,Interval,protocol\na,h,7,1s,\nb,h,,,1.1\n";
    let loaded = load("d.csv", csv, "").unwrap();
    assert_eq!(summary(&loaded.fleet), ["a h:7", "b h:8384"]);
    assert_eq!(loaded.fleet.devices[0].profile.interval, Duration::from_secs(1));
    assert_warned(&loaded, &[]);
    let csv = "name,address,Port,Site\na,h,7,x";
    assert_eq!(devices("d.csv", csv, "columns.labels.site = 'Site'"), [r#"a h:7,site="x""#]);
    assert_eq!(devices("d.csv", csv, "columns.labels.jack = 'Port'"), [r#"a h:50000,jack="7""#]);
}

#[test]
fn what_looks_like_the_address_or_a_comment_is_warned_of() {
    let loaded = load("d.csv", "Name,Address,IP Address\n#a,Broadway,192.0.2.7", "").unwrap();
    assert_eq!(summary(&loaded.fleet), [r#"#a Broadway:50000,ip_address="192.0.2.7""#]);
    assert_warned(&loaded, &["columns = { address = \"ip_address\" }", "comment = "]);
}

#[test]
fn a_last_line_needs_its_break_only_if_more_of_it_could_mean_another_device() {
    for csv in [
        "name,address,site\na,10.0.0.1,north",
        "name,address,list\na,10.0.0.1,linux-host",
        "name,address\na,\"10.0.0.1\"",
        "name,address\na,10.0.0.1:50001",
        "name,address\na,10.0.0.1/24",
        "name,address,port\na,10.0.0.1,8384",
    ] {
        assert_eq!(devices("d.csv", csv, ""), devices("d.csv", format!("{csv}\n"), ""));
    }
    for csv in [
        "name,address\na,10.0.0.1",
        "name,address\na,10.0.0.200",
        "name,address\na,10.0.0.1:500",
        "name,address\na,pump",
        "address,name\n10.0.0.1,pump-1",
        "name,address,port\na,10.0.0.1,",
        "name,address,port\na,10.0.0.1,838",
        "name,address,protocol\na,10.0.0.1,1",
        "name,address,list\na,10.0.0.1,",
    ] {
        assert_refused(load("d.csv", csv, ""), &["row 2", "cut short", "add a line break"]);
    }
}

#[test]
fn comments_are_skipped_whatever_they_hold() {
    let csv = "# 10.0.0.1,\"x\nname,address\n#b,\"10.0.0.2\n  # c\n\na,h\n\"# d, e\",\nf#,i\n#";
    for csv in [csv.to_owned(), csv.replace('\n', "\r\n")] {
        assert_eq!(devices("d.csv", &csv, "comment = '#'"), ["a h:50000", "f# i:50000"]);
        assert_refused(
            load("d.csv", csv.replace("f#", ""), "comment = '#'"),
            &["row 8", "no name"],
        );
    }
}

#[test]
fn a_row_that_stands_twice_is_one_device() {
    let loaded = load("d.csv", "name,address\na,h\nb,h\na,h:50000\n", "").unwrap();
    assert_eq!(summary(&loaded.fleet), ["a h:50000", "b h:50000"]);
    assert_warned(&loaded, &["`a` stands twice"]);
}

#[test]
fn a_bad_cell_or_title_is_refused_with_its_remedy() {
    for (csv, columns, parts) in [
        ("Host,IP\na,192.0.2.7/24", "", &[":2:", "`columns`"][..]),
        ("name,address\n# note", "", &["row 2", "comment = "]),
        ("name,address\na,192.0.2.0/24", "", &["row 2", "[[network]]"]),
        ("name,address,pol\n", "gap = 'Poll'", &[":1:", "`Poll`", "did you mean `pol`"]),
        ("name,address,p\na,h:8,7", "port = 'p'", &["row 2", "the port is 7"]),
        ("name,address,p\na,h,70000", "port = 'p'", &["row 2", "`p`", "1 to 65535"]),
        ("name,address,p\na,h,10", "interval = 'p'", &["row 2", "give a unit"]),
        ("name,address,p\na,h,2", "protocol = 'p'", &["row 2", "not a choice"]),
    ] {
        assert_refused(
            load("d.csv", format!("{csv}\n"), &format!("columns = {{ {columns} }}")),
            parts,
        );
    }
}

#[test]
fn two_stray_quotes_do_not_make_one_row_of_two() {
    for rows in ["d,\",10.0.0.1\ne,\",10.0.0.2", "d,\"north,left\ne,rack 19\",right"] {
        let sheet = format!("name,site,address\n{rows}\n");
        assert_refused(load("d.csv", sheet, ""), &["row 2", "runs on into other rows"]);
    }
    let two_lines = "name,site,address\nd,\"1 Main St\nSpringfield, MA\",h\n";
    assert_eq!(devices("d.csv", two_lines, "").len(), 1);
}
