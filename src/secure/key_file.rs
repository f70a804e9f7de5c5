//! A key as text. No error here repeats what a file holds.

use std::path::Path;
use std::sync::Arc;

use super::crypto::KeyBytes;
use super::key::{DeviceKey, DeviceSecret, FleetKey, FleetSecret, Key, Role};
use crate::input::{
    FileError, KEY_FILE_MAGIC as MAGIC, check_device_name, read_secret_text, warn_if_public,
};
use crate::text::{Printable, percent};

const VERSION: &str = "1";
const MAKE_ONE: &str = "make one with `marathontp key`";
const COPY_AGAIN: &str = "copy the file again, unchanged";

impl Key {
    pub(crate) fn load(path: &Path) -> Result<Self, FileError> {
        let key = Self::parse(path, &read_secret_text(path, 1)?)?;
        warn_if_public(path);
        Ok(key)
    }

    pub(super) fn parse(path: &Path, text: &str) -> Result<Self, FileError> {
        let mut fields = Fields { path, words: text.split_whitespace() };
        if fields.words.next() != Some(MAGIC) {
            let cause = format!("this is no key file, since it does not start with `{MAGIC}`");
            return Err(FileError::new(path, cause).remedy(MAKE_ONE));
        }
        if fields.words.next() != Some(VERSION) {
            let cause = format!("the key file is not of version {VERSION}");
            return Err(FileError::new(path, cause).remedy("use a newer marathontp"));
        }
        let fleet = |secret| Self::Fleet(FleetKey(Arc::new(secret)));
        let key = match fields.value("kind")? {
            "fleet" => fleet(FleetSecret::Whole(fields.key("secret")?)),
            "read-only" => fleet(FleetSecret::ReadOnly(fields.key("read")?)),
            "device" => {
                let (name, read, write) =
                    (fields.name()?, fields.key("read")?, fields.key("write")?);
                Self::Device(DeviceKey(Arc::new(DeviceSecret { name, read, write: Some(write) })))
            }
            _ => return Err(fields.damaged("`kind` is not fleet, read-only or device")),
        };
        match fields.words.next() {
            Some(_) => Err(fields.damaged("it goes on after the key")),
            None => Ok(key),
        }
    }

    pub(crate) fn to_text(&self) -> String {
        let line = |field: &str, key: &KeyBytes| {
            let digits: String = key.reveal().iter().map(|byte| format!("{byte:02x}")).collect();
            format!("{field} {digits}\n")
        };
        let rest = match self {
            Self::Fleet(key) => match &*key.0 {
                FleetSecret::Whole(secret) => format!("fleet\n{}", line("secret", secret)),
                FleetSecret::ReadOnly(root) => format!("read-only\n{}", line("read", root)),
            },
            Self::Device(DeviceKey(key)) => {
                let write = key.write.as_ref().map(|key| line("write", key)).unwrap_or_default();
                let (name, read) = (percent::encode(&key.name), line("read", &key.read));
                format!("device\nname {name}\n{read}{write}")
            }
        };
        format!("{MAGIC} {VERSION}\nkind {rest}")
    }

    /// For messages, as in "this is …".
    fn kind(&self) -> String {
        match (self, self.role()) {
            (Self::Fleet(_), Role::Write) => "a fleet key".to_owned(),
            (Self::Fleet(_), Role::Read) => "a read-only key".to_owned(),
            (Self::Device(key), _) => format!("a device key, for `{}`", Printable(key.name())),
        }
    }

    fn wrong_kind(&self, path: &Path, needed: &str) -> FileError {
        FileError::new(path, format!("this is {}, where {needed} is needed", self.kind()))
    }
}

impl FleetKey {
    /// Reads a file that `marathontp key new` or `key read-only` has made.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        match Key::load(path.as_ref())? {
            Key::Fleet(key) => Ok(key),
            other => Err(other
                .wrong_kind(path.as_ref(), "a fleet key or a read-only key")
                .remedy("use the file that it was derived from")),
        }
    }

    /// As [`load`](Self::load), but a read-only key will not do.
    pub(crate) fn load_whole(path: &Path) -> Result<Self, FileError> {
        match Key::load(path)? {
            Key::Fleet(key) if key.role() == Role::Write => Ok(key),
            other => Err(other
                .wrong_kind(path, "a fleet key")
                .remedy("use the file that `marathontp key new` made")),
        }
    }
}

impl DeviceKey {
    /// Reads a file that `marathontp key derive` has made.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        match Key::load(path.as_ref())? {
            Key::Device(key) => Ok(key),
            other => Err(other.wrong_kind(path.as_ref(), "a device key").remedy(
                "it opens every device, so keep it on the master, and give the device what `marathontp key derive` makes",
            )),
        }
    }
}

/// Names and values, in a fixed order, with any white space between them.
struct Fields<'a> {
    path: &'a Path,
    words: std::str::SplitWhitespace<'a>,
}

impl<'a> Fields<'a> {
    fn value(&mut self, field: &str) -> Result<&'a str, FileError> {
        match (self.words.next(), self.words.next()) {
            (Some(name), Some(value)) if name == field => Ok(value),
            _ => Err(self.damaged(&format!("`{field}` is missing"))),
        }
    }

    fn name(&mut self) -> Result<Arc<str>, FileError> {
        let name = percent::decode(self.value("name")?.as_bytes());
        let name = name.filter(|name| check_device_name(name).is_ok());
        name.map(Arc::from).ok_or_else(|| self.damaged("`name` is no device's name"))
    }

    fn key(&mut self, field: &str) -> Result<KeyBytes, FileError> {
        let (pairs, odd) = self.value(field)?.as_bytes().as_chunks();
        let bytes: Option<Vec<_>> = pairs.iter().copied().map(percent::hex_byte).collect();
        let bytes = bytes.filter(|_| odd.is_empty()).and_then(|bytes| bytes.try_into().ok());
        let bytes =
            bytes.ok_or_else(|| self.damaged(&format!("`{field}` is not 64 hex digits")))?;
        KeyBytes::new(bytes).map_err(|error| FileError::new(self.path, error))
    }

    fn damaged(&self, how: &str) -> FileError {
        FileError::new(self.path, format!("the key file is damaged: {how}")).remedy(COPY_AGAIN)
    }
}
