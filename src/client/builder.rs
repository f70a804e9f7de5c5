//! Sets a client up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Client, Error, Session, Settings, SourceAddresses, Target, TrafficClass, Transport};
use crate::input::LONGEST_DURATION;
use crate::net::Address;
use crate::secure::{DeviceKey, Key};
use crate::text::Printable;
use crate::wire::{FormatError, Framing, Version, XteaKey};

/// A [`Client`] that has no device yet.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    pub(crate) settings: Settings,
    pub(crate) sources: SourceAddresses,
}

impl Client {
    /// Starts to set up a client.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A client with the default settings: see [`Builder::connect`].
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder().connect(address).await
    }
}

impl Builder {
    /// Speaks `version`, in place of 1.0.
    pub fn version(mut self, version: Version) -> Self {
        self.settings.version = version;
        self
    }

    /// Uses `framing`, in place of braces.
    pub fn framing(mut self, framing: Framing) -> Self {
        self.settings.framing = framing;
        self
    }

    /// Talks only in sessions under `key`, which takes the place of any XTEA key.
    #[cfg(feature = "keys")]
    pub fn key(mut self, key: DeviceKey) -> Self {
        self.settings.key = Some(Key::Device(key));
        self
    }

    /// Enciphers with `key`, which needs protocol 1.1.
    pub fn xtea_key(mut self, key: XteaKey) -> Self {
        self.settings.xtea_key = Some(key);
        self
    }

    /// Waits this long for the first attempt, in place of a second. Each retry doubles it.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.min(LONGEST_DURATION);
        self
    }

    /// Repeats an unanswered request this often, in place of twice. A [write](Client::write) is
    /// repeated only to a device that cannot apply it again.
    pub fn retries(mut self, retries: u8) -> Self {
        self.settings.retries = retries;
        self
    }

    /// Takes answers from another address than the one asked.
    pub fn accept_any_source(mut self, accept: bool) -> Self {
        self.settings.accept_any_source = accept;
        self
    }

    /// Resolves `address`, a host or an IP address with an optional port, and opens a socket.
    /// Nothing is sent yet.
    pub async fn connect(self, address: &str) -> Result<Client, Error> {
        let Self { settings, sources } = self;
        if settings.xtea_key.is_some() && settings.version == Version::V1_0 {
            return Err(FormatError::NeedsVersion1_1.into());
        }
        let bad = |cause: &dyn ToString| Error::Address {
            address: Printable(address).to_string(),
            cause: cause.to_string(),
        };
        let parsed = Address::parse(address, Some(settings.version.default_port()))
            .map_err(|error| bad(&error))?;
        let address = parsed.resolve().await.map_err(|error| bad(&error))?[0];
        let transport = Transport::open(sources)?;
        let session = Session::new(Instant::now(), &Arc::default(), &settings);
        let (settings, class) = (Arc::new(settings), TrafficClass::Live);
        let target = Target { address, settings, class, session };
        Ok(Client::new(transport, target))
    }
}
