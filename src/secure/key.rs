//! A fleet's key, and the keys of its devices that follow from it.

use std::sync::Arc;
use std::{fmt, io};

use super::crypto::{KeyBytes, random};

/// What the holder of a key may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Read,
    Write,
}

/// The key to all devices of a fleet: that of `marathontp key new`, or of `key read-only`.
#[derive(Clone, PartialEq, Eq)]
pub struct FleetKey(pub(super) Arc<FleetSecret>);

#[derive(PartialEq, Eq)]
pub(super) enum FleetSecret {
    Whole(KeyBytes),
    /// What the read keys of the devices follow from.
    ReadOnly(KeyBytes),
}

/// The key to one device, as `marathontp key derive` makes it. It opens no other.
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

    /// The key of the device that the fleet calls `name`. That of a read-only key only reads.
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
}

impl Key {
    pub(crate) fn role(&self) -> Role {
        match self {
            Self::Fleet(key) => key.role(),
            Self::Device(key) => key.0.write.as_ref().map_or(Role::Read, |_| Role::Write),
        }
    }

    /// The name of the one device that it opens, unless it is a fleet's.
    pub(crate) fn device_name(&self) -> Option<&Arc<str>> {
        match self {
            Self::Fleet(_) => None,
            Self::Device(key) => Some(&key.0.name),
        }
    }

    /// Whether both open the same devices, if only to read.
    pub(crate) fn opens_same_devices(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Fleet(own), Self::Fleet(other)) => own.read_root() == other.read_root(),
            (Self::Device(own), Self::Device(other)) => own.0.read == other.0.read,
            _ => false,
        }
    }

    /// What a client shows the device `name`.
    pub(super) fn for_handshake(&self, name: &str) -> KeyBytes {
        match self {
            Self::Fleet(key) => key.device(name).strongest(),
            Self::Device(key) => key.strongest(),
        }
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
