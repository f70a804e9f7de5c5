//! What the unit tests share.

use std::path::PathBuf;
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

/// A directory for the files of one test.
pub(crate) struct Files(tempfile::TempDir);

impl Files {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    #[cfg(feature = "master")]
    pub(crate) fn fleet(&self, toml: &str) -> Result<crate::master::Fleet, String> {
        use crate::master::{Fleet, Shard};
        Fleet::load(&self.write("fleet.toml", toml), Shard::WHOLE)
            .map_err(|error| error.to_string())
    }
}
