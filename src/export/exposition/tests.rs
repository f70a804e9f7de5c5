use std::time::{Duration, SystemTime};

use super::*;
use crate::list::Position;
use crate::master::readings::{DownCause, EntryError, Now, Slot};
use crate::testing::Files;
use crate::wire::{Code, NoValue, Value};

const LIST: &str = r#"entry = [
    { index = 100, name = "level", type = "single", unit = "meters", description = "a\\b\nc" },
    { index = 101, name = "starts", type = "long", kind = "counter" },
    { index = 102, name = "note", type = "string" },
    { index = 103, name = "pump", type = "byte", states = { 0 = "off", 1 = "on" } },
    { index = 104, name = "enabled", type = "boolean" },
    { index = 105, name = "flow", type = "double" },
]"#;

fn fleet_state_of(devices: &str) -> Arc<FleetState> {
    let files = Files::new();
    files.write("list.toml", LIST);
    files.write("other.toml", LIST);
    FleetState::unpolled(
        files.fleet(&format!("[defaults]\nlist = 'list.toml'\n{devices}")).unwrap(),
    )
}

fn report(fleet_state: &FleetState, index: DeviceIndex, slots: &[Slot<'static>]) {
    let now = Now {
        wall: SystemTime::UNIX_EPOCH + Duration::from_millis(1_800_000_000_250),
        ..Now::read()
    };
    fleet_state.update(index, now, |update| {
        update.up();
        slots.iter().enumerate().for_each(|(at, slot)| update.set(Position(at), slot.clone()));
    });
}

fn text_of(exposition: &Exposition) -> String {
    let (mut cursor, mut text) = (Cursor::default(), Vec::new());
    while exposition.write(&mut cursor, &mut text) == Progress::More {}
    String::from_utf8(text).unwrap()
}

#[test]
fn each_kind_of_entry_has_its_series_and_text_stays_text() {
    let fleet_state =
        fleet_state_of("[[device]]\nname = 'p\"1'\naddress = 'h'\nlabels = { site = 'a\\\\' }");
    let missing = Err(EntryError::Device(NoValue::Code(Code::NOT_FOUND)));
    let values = [21.7_f32.into(), i64::MAX.into(), "\\\"\n".into(), Value::Byte(1), true.into()];
    report(&fleet_state, DeviceIndex(0), &[&values.map(Ok)[..], &[missing]].concat());

    let text =
        text_of(&Exposition::of_all(fleet_state)).replace(r#"device="p\"1",site="a\\\\""#, "…");
    let samples: Vec<_> =
        text.lines().filter_map(|line| line.strip_prefix("marathontp_")).collect();
    assert_eq!(
        samples,
        [
            "up{…} 1",
            r#"entry_error{…,entry="flow",reason="not_found"} 1"#,
            r#"device_info{…,address="h:50000",serial="",identifier=""} 1"#,
            "last_success_timestamp_seconds{…} 1800000000.25",
            "polls_total{…} 0",
            "poll_failures_total{…} 0",
            "retransmits_total{…} 0",
            "enabled{…} 1",
            "level_meters{…} 21.7",
            r#"note_info{…,value="\\\"\n"} 1"#,
            "pump{…} 1",
            r#"pump_state{…,state="off"} 0"#,
            r#"pump_state{…,state="on"} 1"#,
            "starts_total{…} 9223372036854775807",
        ]
    );
    assert!(text.contains(
        "# HELP marathontp_level_meters a\\\\b\\nc\n# TYPE marathontp_level_meters gauge\n"
    ));
    assert!(
        text.contains("# TYPE marathontp_starts_total counter\n")
            && !text.contains("marathontp_flow")
    );
}

#[test]
fn control_characters_are_replaced_wherever_text_stands() {
    const TEXT: &str = "é\x1b[2J\0\r\x7f\u{9b}";
    let files = Files::new();
    files.write(
        "list.toml",
        r#"entry = [{ index = 100, name = "note", type = "string", description = "a\u001b\u0000b" }]"#,
    );
    let fleet = files.fleet(
        r#"device = [{ name = "p", address = "h", list = "list.toml", labels.site = "\u001b" }]"#,
    );
    let fleet_state = FleetState::unpolled(fleet.unwrap());
    report(&fleet_state, DeviceIndex(0), &[Ok(TEXT.into())]);
    fleet_state.update(DeviceIndex(0), Now::read(), |update| {
        let identity = Arc::make_mut(&mut update.status.identity);
        identity.serial = TEXT.into();
        identity.identifier = TEXT.into();
    });

    let text = text_of(&Exposition::of_all(fleet_state));
    assert!(!text.contains(|character: char| character.is_control() && character != '\n'));
    let text = text.replace(char::REPLACEMENT_CHARACTER, "?");
    for expected in [
        r#"serial="é?[2J????",identifier="é?[2J????"} 1"#,
        "# HELP marathontp_note_info a??b\n",
        r#"marathontp_note_info{device="p",site="?",value="é?[2J????"} 1"#,
    ] {
        assert!(text.contains(expected), "{expected} not in: {text}");
    }
}

#[test]
fn a_long_scrape_keeps_families_together_and_to_one_moment() {
    let device = |number: usize| {
        format!(
            "[[device]]\nname = 'd{number}'\naddress = 'h'\nlist = '{}.toml'\n",
            ["list", "other"][number % 2]
        )
    };
    let fleet_state = fleet_state_of(&(0..2000).map(device).collect::<String>());
    fleet_state
        .devices()
        .for_each(|(index, _)| report(&fleet_state, index, &[Ok(Value::Single(1.5))]));
    let before = Exposition::of_all(fleet_state.clone());
    fleet_state.devices().for_each(|(index, _)| {
        fleet_state.update(index, Now::read(), |update| update.down(DownCause::NoAnswer, "gone"))
    });

    let text = text_of(&before);
    let level: Vec<_> =
        text.lines().skip_while(|line| !line.contains("marathontp_level")).collect();
    assert_eq!(level.len(), 2002);
    assert!(
        level[2..]
            .iter()
            .all(|line| line.starts_with("marathontp_level_meters{") && line.ends_with(" 1.5"))
    );
    let after = text_of(&Exposition::of_all(fleet_state));
    assert!(
        after.contains("marathontp_up{device=\"d7\"} 0\n")
            && after.contains("marathontp_down_reason{device=\"d7\",reason=\"no_answer\"} 1\n")
            && !after.contains("level")
            && !after.contains("entry_error")
    );
}
