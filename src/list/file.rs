//! An exchange list as TOML has it, before any check.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};
use toml::Spanned;

use crate::input::{Period, Problem};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ListFile {
    #[serde(default)]
    pub(super) include: Vec<Spanned<PathBuf>>,
    #[serde(default)]
    pub(super) device: IdentityTable,
    #[serde(default)]
    pub(super) source: BTreeMap<String, Spanned<SourceTable>>,
    #[serde(default)]
    pub(super) entry: Vec<EntryTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [device] table")]
pub(super) struct IdentityTable {
    pub(super) serial: Option<Spanned<String>>,
    pub(super) identifier: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "an [[entry]] table")]
pub(super) struct EntryTable {
    pub(super) index: Spanned<i64>,
    pub(super) name: Spanned<String>,
    #[serde(rename = "type")]
    pub(super) ty: Spanned<String>,
    pub(super) unit: Option<Spanned<String>>,
    pub(super) description: Option<String>,
    pub(super) access: Option<Spanned<String>>,
    pub(super) kind: Option<Spanned<String>>,
    pub(super) value: Option<Spanned<Scalar>>,
    pub(super) min: Option<Spanned<Scalar>>,
    pub(super) max: Option<Spanned<Scalar>>,
    pub(super) persist: Option<Spanned<bool>>,
    pub(super) source: Option<Spanned<SourceTable>>,
    pub(super) sink: Option<Spanned<SinkTable>>,
    /// A duration, or `never`.
    pub(super) max_age: Option<Spanned<Scalar>>,
    pub(super) poll_interval: Option<Period>,
    pub(super) states: Option<Spanned<BTreeMap<String, String>>>,
    pub(super) topic: Option<Spanned<i64>>,
    pub(super) encoding: Option<Spanned<String>>,
    pub(super) deadband: Option<Spanned<f64>>,
    pub(super) labels: Option<Spanned<BTreeMap<String, String>>>,
    #[serde(default)]
    pub(super) optional: bool,
    pub(super) rows: Option<Spanned<i64>>,
    pub(super) exclude: Option<Spanned<BTreeMap<String, String>>>,
}

/// An entry's `source`, or a `[source.NAME]`, which has only the keys up to `baud`.
#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a table, as in { file = \"…\" } or { command = [\"…\"] }"
)]
pub(super) struct SourceTable {
    pub(super) file: Option<PathBuf>,
    pub(super) command: Option<Spanned<CommandLine>>,
    pub(super) builtin: Option<Spanned<String>>,
    pub(super) every: Option<Spanned<Period>>,
    pub(super) timeout: Option<Period>,
    pub(super) exit_codes: Option<Spanned<Vec<i64>>>,
    pub(super) follow: Option<bool>,
    pub(super) baud: Option<Spanned<i64>>,
    pub(super) from: Option<Spanned<String>>,
    pub(super) line: Option<String>,
    pub(super) key: Option<Spanned<String>>,
    pub(super) json: Option<Spanned<String>>,
    pub(super) field: Option<Spanned<i64>>,
    pub(super) pattern: Option<Spanned<String>>,
    pub(super) invalid: Option<Vec<Scalar>>,
    pub(super) scale: Option<Spanned<Scalar>>,
    pub(super) offset: Option<Spanned<Scalar>>,
    pub(super) valid: Option<Spanned<ValidTable>>,
    pub(super) hold: Option<Period>,
}

impl SourceTable {
    /// One of its keys that say what is read.
    pub(super) fn read_key(&self) -> Option<&'static str> {
        first_given([
            ("file", self.file.is_some()),
            ("command", self.command.is_some()),
            ("builtin", self.builtin.is_some()),
            ("every", self.every.is_some()),
            ("timeout", self.timeout.is_some()),
            ("exit-codes", self.exit_codes.is_some()),
            ("follow", self.follow.is_some()),
            ("baud", self.baud.is_some()),
        ])
    }

    /// One of its keys that concern one entry alone.
    pub(super) fn pick_key(&self) -> Option<&'static str> {
        first_given([
            ("from", self.from.is_some()),
            ("line", self.line.is_some()),
            ("key", self.key.is_some()),
            ("json", self.json.is_some()),
            ("field", self.field.is_some()),
            ("pattern", self.pattern.is_some()),
            ("invalid", self.invalid.is_some()),
            ("scale", self.scale.is_some()),
            ("offset", self.offset.is_some()),
            ("valid", self.valid.is_some()),
            ("hold", self.hold.is_some()),
        ])
    }
}

fn first_given<const N: usize>(keys: [(&'static str, bool); N]) -> Option<&'static str> {
    keys.into_iter().find_map(|(key, is_given)| is_given.then_some(key))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in { min = 0, max = 100 }")]
pub(super) struct ValidTable {
    pub(super) min: Option<Spanned<Scalar>>,
    pub(super) max: Option<Spanned<Scalar>>,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table, as in { file = \"…\" } or { command = [\"…\"] }"
)]
pub(super) struct SinkTable {
    pub(super) file: Option<PathBuf>,
    pub(super) command: Option<Spanned<CommandLine>>,
    pub(super) argument: Option<Spanned<String>>,
    pub(super) scale: Option<Spanned<Scalar>>,
    pub(super) offset: Option<Spanned<Scalar>>,
    pub(super) timeout: Option<Period>,
}

/// A program and its arguments.
pub(super) struct CommandLine(pub(super) Vec<String>);

impl<'de> Deserialize<'de> for CommandLine {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const REMEDY: &str = "list its words, as in [\"pumpctl\", \"starts\"]";
        Vec::deserialize(deserializer)
            .map(Self)
            .map_err(|_| Problem::new("no shell runs a command", REMEDY).raise())
    }
}

/// A value of any type, as text, so that no digit is lost before the entry's type is known.
pub(super) struct Scalar {
    pub(super) text: String,
    pub(super) quoted: bool,
}

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyScalar)
    }
}

struct AnyScalar;

macro_rules! visit_unquoted {
    ($($method:ident: $source:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $source) -> Result<Scalar, E> {
            Ok(Scalar { text: format!("{value:?}"), quoted: false })
        }
    )*};
}

impl Visitor<'_> for AnyScalar {
    type Value = Scalar;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number, a boolean or a string")
    }

    visit_unquoted!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_f64: f64);

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Scalar, E> {
        Ok(Scalar { text: text.to_owned(), quoted: true })
    }
}
