//! Replays traffic recorded from other implementations.
//!
//! The recordings are not ours to ship, so these tests are ignored by default. They read tables
//! with the columns name, hex and meaning from the directory in `MARATHONTP_CAPTURES`.

mod iot;
mod marathontp;
mod ulep;
mod utp;

use std::path::Path;

struct Row {
    name: String,
    bytes: Vec<u8>,
    meaning: String,
}

impl Row {
    /// The bytes whole, cut in two at every place, and one by one.
    fn cuts(&self) -> impl Iterator<Item = Vec<&[u8]>> {
        let in_two =
            (0..=self.bytes.len()).map(|at| <[_; 2]>::from(self.bytes.split_at(at)).into());
        in_two.chain([self.bytes.chunks(1).collect()])
    }
}

fn rows(file: &str) -> Vec<Row> {
    let directory = std::env::var_os("MARATHONTP_CAPTURES").expect("MARATHONTP_CAPTURES is set");
    let table = std::fs::read_to_string(Path::new(&directory).join(file)).unwrap();
    let row = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [name, hex, meaning, ..] => {
            Row { name: name.into(), bytes: hex::decode(hex).unwrap(), meaning: meaning.into() }
        }
        _ => panic!("not a row: {line}"),
    };
    let rows: Vec<_> = table.lines().skip(1).map(row).collect();
    assert!(!rows.is_empty(), "{file} has no rows");
    rows
}
