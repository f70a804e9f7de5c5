//! Fleet keys, the device keys derived from them, and key files. Error messages here never include
//! a file's secret contents.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use super::crypto::{KeyBytes, random};
use crate::input::{
    FileError, KEY_FILE_MAGIC as MAGIC, check_device_name, read_secret_text, warn_if_public,
};
use crate::text::{Printable, percent};

/// What the holder of a key may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Read,
    Write,
}

/// The key to all devices of a fleet, as made by `marathontp key new` or `key read-only`.
#[derive(Clone, PartialEq, Eq)]
pub struct FleetKey(pub(super) Arc<FleetSecret>);

#[derive(PartialEq, Eq)]
pub(super) enum FleetSecret {
    Whole(KeyBytes),
    /// The secret that the devices' read keys are derived from.
    ReadOnly(KeyBytes),
}

/// The key to one device, as made by `marathontp key derive`. It works for no other device.
#[derive(Clone, PartialEq, Eq)]
pub struct DeviceKey(pub(super) Arc<DeviceSecret>);

#[derive(PartialEq, Eq)]
pub(super) struct DeviceSecret {
    pub(super) name: Arc<str>,
    pub(super) read: KeyBytes,
    /// `None` if it comes from a read-only key.
    pub(super) write: Option<KeyBytes>,
}

/// What a key file holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    Fleet(FleetKey),
    Device(DeviceKey),
}

impl FleetKey {
    pub(crate) fn generate() -> io::Result<Self> {
        Ok(Self(Arc::new(FleetSecret::Whole(KeyBytes::new(random()?)?))))
    }

    /// Derives the key of the device `name`. A read-only fleet key gives a read-only device key.
    pub fn device(&self, name: &str) -> DeviceKey {
        let of_device = |root: KeyBytes| root.derive("device ", name.as_bytes());
        let (read, write) = (of_device(self.read_root()), self.write_root().map(of_device));
        DeviceKey(Arc::new(DeviceSecret { name: name.into(), read, write }))
    }

    pub(crate) fn read_only(&self) -> Self {
        Self(Arc::new(FleetSecret::ReadOnly(self.read_root())))
    }

    pub(crate) fn role(&self) -> Role {
        match *self.0 {
            FleetSecret::Whole(_) => Role::Write,
            FleetSecret::ReadOnly(_) => Role::Read,
        }
    }

    fn read_root(&self) -> KeyBytes {
        match &*self.0 {
            FleetSecret::Whole(secret) => secret.derive("read", &[]),
            FleetSecret::ReadOnly(root) => root.clone(),
        }
    }

    fn write_root(&self) -> Option<KeyBytes> {
        match &*self.0 {
            FleetSecret::Whole(secret) => Some(secret.derive("write", &[])),
            FleetSecret::ReadOnly(_) => None,
        }
    }

    /// Reads a file that `marathontp key new` or `key read-only` has made.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        match Key::load(path.as_ref())? {
            Key::Fleet(key) => Ok(key),
            other => Err(other
                .wrong_kind(path.as_ref(), "a fleet key or a read-only key")
                .remedy("use the file that it was derived from")),
        }
    }

    /// As [`load`](Self::load), but rejects a read-only key.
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
    /// The name of the device that it is for.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub(super) fn roles(&self) -> impl Iterator<Item = (Role, &KeyBytes)> {
        self.0.write.iter().map(|key| (Role::Write, key)).chain([(Role::Read, &self.0.read)])
    }

    fn strongest(&self) -> KeyBytes {
        self.0.write.as_ref().unwrap_or(&self.0.read).clone()
    }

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

impl Key {
    pub(crate) fn role(&self) -> Role {
        match self {
            Self::Fleet(key) => key.role(),
            Self::Device(key) => key.0.write.as_ref().map_or(Role::Read, |_| Role::Write),
        }
    }

    /// The device's name for a device key, or `None` for a fleet key.
    pub(crate) fn device_name(&self) -> Option<&Arc<str>> {
        match self {
            Self::Fleet(_) => None,
            Self::Device(key) => Some(&key.0.name),
        }
    }

    /// Whether both keys give access to the same devices, ignoring whether they can write.
    pub(crate) fn opens_same_devices(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Fleet(own), Self::Fleet(other)) => own.read_root() == other.read_root(),
            (Self::Device(own), Self::Device(other)) => own.0.read == other.0.read,
            _ => false,
        }
    }

    /// The key with which a client makes its handshake with the device `name`.
    pub(super) fn for_handshake(&self, name: &str) -> KeyBytes {
        match self {
            Self::Fleet(key) => key.device(name).strongest(),
            Self::Device(key) => key.strongest(),
        }
    }

    pub(crate) fn load(path: &Path) -> Result<Self, FileError> {
        let key = Self::parse(path, &read_secret_text(path, 1)?)?;
        warn_if_public(path);
        Ok(key)
    }

    fn parse(path: &Path, text: &str) -> Result<Self, FileError> {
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

    /// Describes the kind of key, to follow "this is " in an error message.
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

impl fmt::Debug for FleetKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FleetKey(…)")
    }
}

impl fmt::Debug for DeviceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DeviceKey({:?}, …)", self.name())
    }
}

const VERSION: &str = "1";
const MAKE_ONE: &str = "make one with `marathontp key`";
const COPY_AGAIN: &str = "copy the file again, unchanged";

/// Parser for a key file's name-value pairs, which are in a fixed order and split by white space.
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

#[cfg(test)]
#[cfg(feature = "keys")]
mod tests {
    use super::*;
    use crate::testing::Files;

    fn parse(text: &str) -> Result<Key, String> {
        Key::parse(Path::new("k"), text).map_err(|error| error.to_string())
    }

    fn fleet_key() -> FleetKey {
        let secret = hex::encode(Vec::from_iter(0..32));
        let key = parse(&format!("marathontp-key 1\nkind fleet\nsecret {secret}\n"));
        let Ok(Key::Fleet(key)) = key else { panic!("{key:?}") };
        key
    }

    #[test]
    fn no_two_devices_or_roles_share_a_key() {
        let fleet = fleet_key();
        let devices = ["a", "b", "a ", "A"].map(|name| fleet.device(name));
        let keys: Vec<_> =
            devices.iter().flat_map(DeviceKey::roles).map(|(_, key)| key.reveal()).collect();
        assert_eq!(keys.iter().collect::<std::collections::HashSet<_>>().len(), 8);
        let read_only = fleet.read_only().device("a");
        assert!(read_only.0.read == devices[0].0.read && read_only.0.write.is_none());
    }

    #[test]
    fn a_key_file_survives_editors() {
        let fleet = fleet_key();
        let device = Key::Device(fleet.device(" pümp: 50% "));
        for key in [Key::Fleet(fleet.read_only()), Key::Fleet(fleet), device] {
            let text = key.to_text();
            assert!(text.starts_with("marathontp-key 1\n"));
            let untidy =
                format!("\u{FEFF}\n {}\n", text.replace(' ', " \t").replace('\n', "\u{A0} \r\n"));
            let files = Files::new();
            assert_eq!(Key::load(&files.write("key", untidy)).unwrap(), key);
        }
    }

    #[test]
    fn a_bad_key_file_is_refused_by_name_and_not_shown() {
        let key = Key::Device(fleet_key().device("pump"));
        let text = key.to_text();
        let secret = text.split_whitespace().last().unwrap();
        for (bad, cause) in [
            (String::new(), "no key file"),
            (secret.to_owned(), "no key file"),
            (text.replace("key 1", "key 2"), "not of version 1"),
            (text.replace("device", secret), "`kind` is not"),
            (text.replace("pump", "%0A"), "`name` is no device's name"),
            (text.replace(secret, &secret[1..]), "`write` is not 64 hex digits"),
            (text.replace(secret, &format!("+{}", &secret[1..])), "`write` is not 64 hex digits"),
            (text.replace("write ", ""), "`write` is missing"),
            (text.repeat(2), "it goes on after the key"),
        ] {
            let error = parse(&bad).unwrap_err();
            assert!(error.contains(cause) && !error.contains(&secret[1..9]), "{error}");
        }
        assert_eq!(
            format!("{key:?} {:?}", fleet_key()),
            "Device(DeviceKey(\"pump\", …)) FleetKey(…)"
        );
    }
}
