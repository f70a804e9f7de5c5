use super::*;
use crate::master::config::limits::MAX_TARGETS;

const JSON: &str = r#"[
  {"targets": ["192.0.2.7:7", "pump"], "labels": {"site": "Québec", "rack": "007", "__meta_x": "y"}},
  {"targets": ["[::1]:8"], "labels": {"device": "named", "site": "Québec", "serial": "1", "none": null}},
  {"targets": null, "labels": null}
]
"#;
const YAML: &str = "\
- targets: [192.0.2.7:7, pump] # two
  labels: &usual
    site: Québec
    rack: 007
    __meta_x: y
- targets:
    - '[::1]:8'
  labels: { rack: ~, <<: *usual, device: named, serial: 1 }
- targets:
";

#[test]
fn both_syntaxes_give_the_same_however_they_were_saved() {
    let expected = [
        r#"192.0.2.7:7 192.0.2.7:7,rack="007",site="Québec""#,
        r#"named [::1]:8,exported_serial="1",site="Québec""#,
        r#"pump pump:50000,rack="007",site="Québec""#,
    ];
    for (name, text) in [("t.json", JSON), ("t.yml", YAML), ("t.YAML", YAML)] {
        let marked = format!("\u{FEFF}{}", text.replace('\n', " \r\n"));
        let spaced = text.replace("\"pump\"", "\" pump \"").replace("pump]", "' pump ']");
        let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [text.into(), marked.into_bytes(), spaced.into_bytes(), utf16] {
            assert_eq!(devices(name, saved, ""), expected, "{name}");
        }
    }
    assert_eq!(devices("t.yml", JSON, ""), expected);
    assert_eq!(devices("t.yml", format!("---\n{YAML}---\n# end\n"), ""), expected);
}

#[test]
fn no_groups_are_no_devices() {
    for (name, text) in
        [("t.json", "[]"), ("t.json", "null\n"), ("t.yml", "---\n# none\n"), ("t.yml", "")]
    {
        assert_eq!(devices(name, text, ""), [""; 0]);
    }
}

#[test]
fn a_label_is_never_a_setting_or_a_path() {
    let text =
        "- targets: [h]\n  labels: { list: /gone, port: 7, iot_key_file: /gone, __list__: /gone }";
    assert_eq!(
        devices("t.yml", text, ""),
        [r#"h h:50000,iot_key_file="/gone",list="/gone",port="7""#]
    );
}

#[test]
fn a_target_that_stands_twice_is_one_device() {
    let text = "- targets: [a, a, 'a:50000', b, c]\n- { targets: [a], labels: { x: y } }\n\
                - { targets: [b, d], labels: { device: named } }";
    let loaded = load("t.yml", text, "[[device]]\nname = 'own'\naddress = 'c'").unwrap();
    assert_eq!(summary(&loaded.fleet), ["a a:50000", "named b:50000", "own c:50000"]);
    assert_warned(
        &loaded,
        &["`a` stands twice, and is polled once (and 4 more", "called `named` already"],
    );
}

#[test]
fn bad_groups_are_refused_with_line_and_cause() {
    for (name, text, parts) in [
        ("t.json", "", &["EOF"][..]),
        ("t.json", "{\"results\": []}", &["a list of target groups"]),
        ("t.json", "[\n{\"targets\": [\"a\"", &[":2:", "EOF"]),
        ("t.json", "[] []", &["trailing"]),
        ("t.json", "[{},\n\n{\"target\": []}]", &[":3:", "group 2", "`target`", "`targets`"]),
        ("t.json", "[null]", &["group 1", "a group with `targets`"]),
        ("t.json", "[{\"labels\": {\"rack\": 7}}]", &["`7`, expected a string"]),
        ("t.json", r#"[{"labels": {"a": "b", "a": "c"}}]"#, &["`a` stands twice"]),
        ("t.yml", "targets: [a]", &["sequence"]),
        ("t.yml", "- labels:\n    a:\u{A0}b", &[":2:", "no-break space"]),
        ("t.yml", "- targets: a", &["sequence"]),
        ("t.yml", "- targets: [a]\n  targets: [b]", &[":2:", "duplicate", "targets"]),
        ("t.yml", "- labels: { a: b, a: c }", &["duplicate"]),
        ("t.yml", "- targets: [a]\n- targets: ['http://b/']", &[":2:", "is no address"]),
        ("t.yml", "- targets: ['']", &["a target is empty"]),
        ("t.yml", "- { targets: [a], labels: { a.b: c } }", &["`a.b` cannot be a label"]),
        ("t.yml", "- targets: [a]\n---\n- targets: [b]", &["document"]),
        ("t.yml", "- &a { targets: *a }", &["Recursive"]),
        ("t.yml", "- labels: { device: a }\n  targets:\n  - 10.0.0.1", &["cut short"]),
        ("t.yml", "- targets: [h]\n  labels:\n    device: pump-1", &["cut short"]),
    ] {
        assert_refused(load(name, text, ""), parts);
    }
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let nested = format!("- labels:\n    __a: {}{}", "[".repeat(200), "]".repeat(200));
    assert_refused(load("t.yml", nested, ""), &["limit of 32 levels"]);
    let level = |n: usize| format!("    - &a{} [{}]\n", n + 1, format!("*a{n},").repeat(99));
    let levels = (0..20).map(level).collect::<String>();
    let bomb = format!("- labels:\n    __a:\n    - &a0 x\n{levels}");
    assert_refused(load("t.yml", bomb, ""), &["limit of 1000000 values in anchors"]);
    let flow = format!("[{{targets: [{}]}}]", "a,".repeat(4 * MAX_TARGETS));
    assert_refused(load("t.yml", flow, ""), &["limit of 1000000"]);
    let many = format!("[{{\"targets\": [{}\"a\"]}}]", "\"a\",".repeat(MAX_TARGETS));
    assert_refused(load("t.json", many, ""), &["limit of 1000000"]);
    assert_refused(load("t.json", " ".repeat((64 << 20) + 1), ""), &["limit of 64 MiB"]);
}

#[test]
fn a_label_gives_way_to_those_of_the_lists_series() {
    let text = "- { targets: [h], labels: { state: TX, value: high } }";
    assert_eq!(devices("t.yml", text, ""), [r#"h h:50000,state="TX",value="high""#]);
    assert_eq!(
        devices("t.yml", text, "list = 'pump-station'"),
        [r#"h h:50000,exported_state="TX",exported_value="high""#]
    );
}
