//! What the unit tests share.

use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};

use crate::list::ExchangeList;

/// The same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(50000),
        failure_persistence: None,
        ..Config::default()
    }
}

/// A list of `(name, type, further keys)`, numbered from 100.
pub(crate) fn list_of(entries: &[(&str, &str, &str)]) -> Arc<ExchangeList> {
    let table = |(index, (name, ty, rest)): (u16, &(&str, &str, &str))| {
        format!("[[entry]]\nindex = {index}\nname = '{name}'\ntype = '{ty}'\n{rest}\n")
    };
    let text: String = (100..).zip(entries).map(table).collect();
    Arc::new(ExchangeList::parse("test", &text).unwrap())
}
