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
    pub(super) device: DeviceTable,
    #[serde(default)]
    pub(super) entry: Vec<EntryTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [device] table")]
pub(super) struct DeviceTable {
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
    pub(super) max_age: Option<Spanned<Period>>,
    pub(super) poll_interval: Option<Period>,
    pub(super) states: Option<Spanned<BTreeMap<String, String>>>,
    pub(super) topic: Option<Spanned<i64>>,
    pub(super) encoding: Option<Spanned<String>>,
    pub(super) deadband: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table, as in { file = \"…\" } or { command = [\"…\"] }"
)]
pub(super) struct SourceTable {
    pub(super) file: Option<PathBuf>,
    pub(super) command: Option<Spanned<CommandLine>>,
    pub(super) line: Option<String>,
    pub(super) field: Option<Spanned<i64>>,
    pub(super) scale: Option<Spanned<Scalar>>,
    pub(super) offset: Option<Spanned<Scalar>>,
    pub(super) every: Option<Period>,
    pub(super) timeout: Option<Period>,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table, as in { file = \"…\" } or { command = [\"…\"] }"
)]
pub(super) struct SinkTable {
    pub(super) file: Option<PathBuf>,
    pub(super) command: Option<Spanned<CommandLine>>,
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
