use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use toml::{Table, Value};

use super::*;
use crate::testing::seeded;

const DEVICES: &[&str] = &[
    "[[device]]",
    "[[ device ]]",
    " \t[[device]] # [defaults]",
    "[[\"device\"]]",
    "[['device']]",
    r#"[["d\u0065vice"]]"#,
];
/// `@` stands for a number that the file has only once.
const OTHER_HEADERS: &[&str] = &[
    "[device.labels]",
    "[device.t@]",
    "[ device . t@ ]",
    "['device'.\"t@\".deeper]",
    "[[device.rows]]",
    "[[inventory]]",
    "[inventory.t@]",
    "[defaults.t@]",
    "[t@.device]",
    "[[devices]]",
    "[[\"device.rows\"]]",
    "[[' device']]",
];
const LINES: &[&str] = &[
    "",
    "k@ = @",
    "# [[device]] \"\"\" ''' [",
    "\"[[device]]@\" = '['",
    "k@.device = \"\\\"]\" # {",
    "k@ = \"\"\"\n[[device]]\n\\\"\"\"\n[defaults]\"\"\"\"",
    "k@ = '''\n[[device]]\n\"\"\"\\'''",
    "k@ = [\n[['device']],\n[\"device\"] # ]\n]",
    "k@ = [\n[[\"device\"]]\n]",
    "k@ = { a = [\n[['device']]\n],\n b = '}' }",
];
const MISTAKES: &[&str] = &[
    "[device]",
    "device = []",
    "device.k = 1",
    "[[device]",
    "[ [device]]",
    "[[device]] k = 1",
    "[[\ndevice]]",
    "[",
    "]",
    "k = [",
    "k = '''",
    "k = \"",
    "k = 1\r[[device]]",
    "[[\"\"\"device\"\"\"]]",
];

fn any_file() -> impl Strategy<Value = String> {
    let line = prop_oneof![
        15 => select(DEVICES),
        10 => select(OTHER_HEADERS),
        25 => select(LINES),
        1 => select(MISTAKES),
    ];
    (vec(line, 0..30), select(&["\n", "\r\n"][..])).prop_map(|(lines, line_end)| {
        let numbered = lines.iter().zip(0..).map(|(line, at)| line.replace('@', &at.to_string()));
        numbered.collect::<Vec<_>>().join("\n").replace('\n', line_end)
    })
}

fn pieces_of(text: &str, size: usize) -> Vec<Document> {
    let document = Document::new("fleet", text);
    let (head, later) = split(&document, size).unwrap();
    iter::once(head).chain(later).collect()
}

/// `None` if a piece is no TOML.
fn parse_and_join(pieces: &[Document]) -> Option<Table> {
    let tables: Result<Vec<Table>, _> = pieces.iter().map(Document::parse_toml).collect();
    tables.ok()?.into_iter().reduce(|mut whole, mut piece| {
        let Some(Value::Array(devices)) = piece.remove("device") else { panic!("{piece:?}") };
        assert!(piece.is_empty(), "{piece:?}");
        whole["device"].as_array_mut().unwrap().extend(devices);
        whole
    })
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn the_pieces_give_what_the_parser_gives_for_the_whole(text in any_file(), size in 0..120_usize) {
        prop_assert_eq!(parse_and_join(&pieces_of(&text, size)), toml::from_str(&text).ok());
    }

    #[test]
    fn every_line_keeps_its_number(text in any_file(), size in 0..120_usize) {
        let lines: Vec<_> = text.lines().collect();
        for piece in pieces_of(&text, size) {
            for (line, number) in piece.text().lines().zip(piece.line_at(0).0..) {
                prop_assert!(line.is_empty() || line == lines[number - 1]);
            }
        }
    }
}

#[test]
fn pieces_stay_small_however_the_devices_are_spelt() {
    let device = "[[ 'device' ]]\r\nname = '''pump'''\r\n[ device.labels ]\r\nsite = 'north'\r\n";
    let pieces = pieces_of(&device.repeat(100_000), PIECE_SIZE);
    assert!(pieces.iter().all(|piece| piece.text().len() < PIECE_SIZE + device.len()));
}
