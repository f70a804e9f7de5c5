//! The setting `key-file`, and the keys that have been read.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::{self, Deserialize, Deserializer, Unexpected, Visitor};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum KeyFile {
    Path(PathBuf),
    /// Written `false`. An empty path will not do, since a template may leave one by mistake.
    None,
}

impl KeyFile {
    pub(super) fn path(&self) -> Option<&Path> {
        match self {
            Self::Path(path) => Some(path),
            Self::None => None,
        }
    }
}

/// The key that `known` has for `path`, or else the one that `read` gives.
pub(super) fn read_once<K: Clone, E>(
    known: &mut HashMap<PathBuf, K>,
    path: &Path,
    read: impl FnOnce() -> Result<K, E>,
) -> Result<K, E> {
    match known.get(path) {
        Some(key) => Ok(key.clone()),
        None => Ok(known.entry(path.to_owned()).or_insert(read()?).clone()),
    }
}

impl<'de> Deserialize<'de> for KeyFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(KeyFileVisitor)
    }
}

struct KeyFileVisitor;

impl Visitor<'_> for KeyFileVisitor {
    type Value = KeyFile;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key file's path, or false for a device without a key")
    }

    fn visit_bool<E: de::Error>(self, has_key: bool) -> Result<KeyFile, E> {
        if has_key {
            Err(E::invalid_value(Unexpected::Bool(true), &self))
        } else {
            Ok(KeyFile::None)
        }
    }

    fn visit_str<E: de::Error>(self, path: &str) -> Result<KeyFile, E> {
        match path {
            "" => Err(E::invalid_value(Unexpected::Str(path), &self)),
            // As a spreadsheet's cell has it.
            _ if path.eq_ignore_ascii_case("false") => Ok(KeyFile::None),
            _ => Ok(KeyFile::Path(path.into())),
        }
    }
}
