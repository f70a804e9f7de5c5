use std::time::Duration;

use super::error::MAX_DEVICES;
use crate::master::{Device, Endpoint, Fleet};
use crate::testing::Files;

const INVENTORY: &str = "[[inventory]]\nfile = 'devices.csv'";

pub(super) fn summary(fleet: &Fleet) -> Vec<String> {
    let line = |device: &Device| {
        format!(
            "{} {}{}",
            device.name,
            device.address().unwrap(),
            String::from_utf8_lossy(device.labels.rendered())
        )
    };
    fleet.devices.iter().map(line).collect()
}

fn inventory(csv: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    let files = Files::new();
    files.write("devices.csv", csv);
    files.fleet(INVENTORY).map(|fleet| summary(&fleet))
}

pub(super) fn assert_refused<T>(outcome: Result<T, String>, parts: &[&str]) {
    let message = outcome.err().unwrap_or_else(|| panic!("not refused: {parts:?}"));
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} not in: {message}");
}

#[test]
fn a_device_inherits_from_its_inventory_and_the_defaults() {
    let files = Files::new();
    files.write(
        "devices.csv",
        "name,address,list,site\nc,10.0.0.3,,south\nd,10.0.0.4,linux-host,\n",
    );
    let fleet = files.fleet(
        "[[device]]\nname = 'b'\naddress = 'pump'\nprotocol = '1.1'\nlabels = { site = '' }\n\
         [[device]]\nname = 'a'\naddress = '::1'\n\
         [[inventory]]\nfile = 'devices.csv'\ninterval = '1m'\nlabels = { kind = 'csv' }\n\
         [defaults]\ninterval = '5s'\nlist = 'pump-station'\nlabels = { site = 'north' }",
    );
    let fleet = fleet.unwrap();
    assert_eq!(
        summary(&fleet),
        [
            r#"a [::1]:50000,site="north""#,
            "b pump:8384",
            r#"c 10.0.0.3:50000,kind="csv",site="south""#,
            r#"d 10.0.0.4:50000,kind="csv",site="north""#,
        ]
    );
    let [a, _, c, d] = &fleet.devices[..] else { panic!() };
    assert_eq!([a, c].map(|device| device.profile.interval), [5, 60].map(Duration::from_secs));
    assert!(std::sync::Arc::ptr_eq(&a.list, &c.list) && d.list.identifier() == "linux-host");
}

#[test]
fn a_bad_fleet_is_refused_with_line_and_remedy() {
    let files = Files::new();
    files.write("key", "secret");
    files.write("gauge.toml", "[[entry]]\nindex = 100\nname = 'starts_total'\ntype = 'long'");
    for (rest, parts) in [
        ("intervall = '1s'", &[":4:", "did you mean `interval`"][..]),
        ("interval = 10", &[":4:", "give a unit"]),
        ("in-flight = 0", &[":4:"]),
        ("protocol = 1.1", &[":4:", "quotes"]),
        ("xtea-key-file = 'key'", &["protocol = \"1.1\""]),
        ("list = 'gone.toml'", &["gone.toml: cannot read", "fleet.toml:1"]),
        ("labels = { device = 'x' }", &["label `device`"]),
        ("labels = { 'a-b' = 'x' }", &["`a-b` cannot be a label"]),
        ("list = 'pump-station'\nlabels = { state = 'Ohio' }", &["`pump` has a label `state`"]),
        ("[[device]]\nname = 'a'\naddress = 'b'", &[":5:", "called `a` already"]),
        ("[[device]]\nname = 'b'\naddress = '10.0.0'", &[":6:", "`10.0.0` is no address"]),
        ("[[device]]\nname = 'b'", &["`b` has no address"]),
        (
            "list = 'pump-station'\n[[device]]\nname = 'b'\naddress = 'b'\nlist = 'gauge.toml'",
            &["marathontp_starts_total", "another kind of series"],
        ),
    ] {
        assert_refused(
            files.fleet(&format!("[[device]]\nname = 'a'\naddress = 'a'\n{rest}")),
            parts,
        );
    }
}

#[test]
fn toml_past_a_limit_is_refused_before_it_is_parsed() {
    let files = Files::new();
    for (text, limit) in [
        (format!("x = [{}]", "1,".repeat(4_000_000)), "limit of 8000000 keys, values"),
        ("a.b.c.d.e=1\n".repeat(250_001), "limit of 1000000 opening brackets"),
        (format!("x = {}", "[".repeat(1000)), "limit of 32 open brackets"),
        (" ".repeat((32 << 20) + 1), "limit of 32 MiB"),
    ] {
        assert_refused(files.fleet(&text), &[limit, "CSV"]);
    }
}

#[test]
fn an_inventory_is_the_same_however_it_was_saved() {
    let clean = "name,address,asset_tag\npump-1,10.0.0.1,\"Québec, 1\"\npump-2,10.0.0.2:7,\n";
    let expected = [r#"pump-1 10.0.0.1:50000,asset_tag="Québec, 1""#, "pump-2 10.0.0.2:7"];
    let utf16: Vec<_> =
        format!("\u{FEFF}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [
        clean.as_bytes(),
        &utf16,
        "name;address;asset_tag\r\npump-1;10.0.0.1;Québec, 1\r\npump-2;10.0.0.2:7;".as_bytes(),
        "\u{FEFF}NAME\tAddress\tAsset Tag\npump-1\t10.0.0.1\tQuébec, 1\n\t\t\n\npump-2\t10.0.0.2:7\t\n".as_bytes(),
        "Pumps, north;;;\n;;;\n;name; address ;asset-tag;\n; pump-1\u{A0}; \"10.0.0.1\" ;Québec, 1;\n;pump-2;10.0.0.2:7;;".as_bytes(),
        "name,address,\"asset\ntag\"\npump-1,10.0.0.1,\"Québec, 1\"\nname,address,asset tag,\npump-2,10.0.0.2:7,\"\"".as_bytes(),
        "sep=;\nname;address;asset_tag\npump-1;10.0.0.1;Québec, 1\nname;address;asset_tag\npump-2;10.0.0.2:7;".as_bytes(),
    ] {
        assert_eq!(inventory(saved).unwrap(), expected, "{}", String::from_utf8_lossy(saved));
    }
}

#[test]
fn an_ambiguous_inventory_is_refused_with_row_and_cause() {
    for (csv, parts) in [
        ("", &["no header"][..]),
        ("a,10.0.0.1\nname,address", &[":1:", "no header comes before it"]),
        ("name,address,Site,site", &[":1:", "column 4 has the same title"]),
        ("name,address,serial", &["label `serial`"]),
        ("name,address,site\r\n\r\na,10.0.0.1,x,y", &["row 3", "column 4 has no title"]),
        ("name,address,site\na,10.0.0.1\n", &["row 2", "2 of the header's 3 cells"]),
        ("name,address,site\na,10.0.0.1,\"x\nb,10.0.0.2,y", &["row 2", "close its quotes"]),
        ("name,address,site\na,h,\"x\nb,h\n", &["row 2", "ends inside a cell"]),
        ("name,address,site\na,h,\"x\"\"", &["row 2", "ends inside a cell"]),
        ("name,address,x,y\na,h,,\"x\nb,10.0.0.2,\"y\"", &["row 2", "close its quotes"]),
        ("name,address,site\na,h,x\naddress,name,site\nh,b,y", &["row 3", "other columns"]),
        ("name,address\na,192168001001\n", &["row 2", "no address"]),
        ("name,address\n,10.0.0.1\n", &["row 2", "no name"]),
        ("title\nname,address\na,h\na,i\n", &["row 4", "already"]),
    ] {
        assert_refused(inventory(csv), parts);
    }
}

#[test]
fn a_row_past_a_limit_is_refused() {
    for (csv, limit) in [
        (format!("name,address{}\n", ",".repeat(30_000_000)), "limit of 1 MiB"),
        (format!("name,address{}\n", ",a".repeat(100_000)), "limit of 16384 columns"),
        (format!("name,address\na,h{}\n", ",\"\n\"".repeat(20_000)), "limit of 16384 columns"),
        (format!("name,address\na,\"{}", "é\n".repeat(1 << 20)), "limit of 1 MiB"),
    ] {
        assert_refused(inventory(csv), &[limit]);
    }
    let long = format!("name,address\n{}a,h\n", ",\n".repeat(1 << 20));
    assert_eq!(inventory(long).unwrap(), ["a h:50000"], "the limit is for each row");
}

#[test]
fn too_many_devices_are_refused_before_any_is_read() {
    assert_refused(
        inventory(format!("name,address\n{}", "a\n".repeat(MAX_DEVICES + 1))),
        &["limit of 4000000 devices"],
    );
}

#[cfg(all(feature = "ulep", feature = "iot", feature = "utp"))]
#[test]
fn devices_that_dial_in_need_their_link_and_one_way_to_reach_them() {
    const ULEP: &str = "[ulep]\nlisten = ':1'\nkey-file = 'key'\n";
    const UTP: &str = "[utp]\nclient-id-file = 'id'\n";
    let files = Files::new();
    files.write("key", "0123456789abcdef\n");
    files.write("short", "SECRET");
    files.write("devices.csv", "Name;ULEP id;iot-key-file\na;7;\nb;;short");
    let fleet = files.fleet(&format!("{ULEP}[iot]\nlisten = ':2'\n{INVENTORY}")).unwrap();
    assert!(matches!(
        fleet.devices[..],
        [
            Device { endpoint: Endpoint::Ulep { id: 7, .. }, .. },
            Device { endpoint: Endpoint::Iot { .. }, .. }
        ]
    ));

    let device = |name, keys| format!("[[device]]\nname = '{name}'\n{keys}\n");
    for (text, message) in [
        (device("a", "ulep-id = 1"), "add a [ulep] table"),
        (device("a", "iot-key-file = 'key'"), "add an [iot] table"),
        (device("a", "ulep-id = 1\naddress = 'host'") + ULEP, "several ways"),
        (device("a", "ulep-id = 0") + ULEP, "use 1 to 4294967295"),
        (device("a", "ulep-id = 1") + &device("b", "ulep-id = 1") + ULEP, "`a` has the ULEP id 1"),
        (ULEP.replace("'key'", "'short'"), "the key has 6 bytes"),
        (format!("{ULEP}id-bytes = 9"), "use 1 to 8"),
        ("[iot]\nlisten = ':2'\nbuffer-size = 0".into(), "use 128 to 16384"),
        ("[iot]\nlisten = ':2'\ntls-key-file = 'short'".into(), "TLS takes two files"),
        (format!("{UTP}broker = 'a b'"), "is no address"),
        (format!("{UTP}broker = 'b'\nprefix = 'a.*'"), "cannot start a topic"),
    ] {
        assert_refused(files.fleet(&text), &["fleet.toml", message]);
    }
}
