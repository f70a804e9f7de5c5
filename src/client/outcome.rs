//! The results of a request, and the reasons for discarding a received datagram.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use crate::text::Printable;
use crate::wire::extension::{CatalogPage, LongRead};
use crate::wire::{Body, FormatError, ParseError};

/// Why a request has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is malformed, or its host is unknown.
    #[error("cannot use the address `{address}`: {cause}")]
    Address {
        /// The address as it was given.
        address: String,
        /// What is wrong with it.
        cause: String,
    },
    /// The request cannot be encoded, so nothing was sent.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The device stayed silent. A write may still have been applied.
    #[error(transparent)]
    NoAnswer(#[from] NoAnswer),
    /// The socket failed.
    #[error(transparent)]
    Socket(#[from] io::Error),
}

pub(crate) struct Answer<'a, Tag> {
    pub(crate) tag: Tag,
    pub(crate) body: Payload<'a>,
    /// How many datagrams were sent for the request.
    pub(crate) attempts: u16,
    /// The time since the first datagram. It is a round trip only if there was one attempt.
    pub(crate) elapsed: Duration,
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each answer an allocation")]
pub(crate) enum Payload<'a> {
    Body(Body<'a>),
    /// A read's answer that cannot be split into items, because a value contains a colon or a
    /// result code is not numeric. Reading each item separately resolves that.
    Ambiguous,
    CatalogPage(CatalogPage<'a>),
    LongRead(LongRead<'a>),
}

/// A request that ran out of retries. `Display` shows the attempts, and the likely cause if known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NoAnswer {
    pub(crate) address: SocketAddr,
    pub(crate) attempts: u16,
    /// Whether the request itself got out of this host, and not only a handshake.
    pub(crate) has_left: bool,
    pub(crate) elapsed: Duration,
    pub(crate) likely_cause: Option<LikelyCause>,
}

/// Something noticed about a device that may explain its silence.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LikelyCause {
    /// Sending failed with this OS error number.
    #[error("cannot send: {}", io::Error::from_raw_os_error(*.0))]
    Unsendable(i32),
    #[error("an answer came from {0} instead, which accept-any-source would take")]
    OtherSource(SocketAddr),
    #[error("a datagram came back, but {0}")]
    Garbled(ParseError),
    /// The device requires a key. Holds the device name that it says the key is for.
    #[error("it needs a key, the one for `{}`", Printable(.0))]
    KeyNeeded(Arc<str>),
    /// The device says that its key is for `claimed`, which is empty if it has none.
    #[error("wrong key: {}", explain_wrong_key(.expected, .claimed))]
    WrongKey { expected: Arc<str>, claimed: Arc<str> },
    #[error("it says that the session has ended, as after a restart")]
    SessionLost,
    /// A write bound to one agent's run id was answered by a device that did not accept that id.
    #[error("another device answered than the one that was read")]
    OtherDevice,
}

/// Why a received datagram was discarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DiscardReason {
    #[error(transparent)]
    Malformed(#[from] ParseError),
    #[error("it is a request")]
    NotAnswer,
    #[error("it is a duplicate, or too late")]
    Unexpected,
    #[error("its command or its number of items is not the request's")]
    WrongShape,
    #[error("it answers a request to {0}; if both are one device, set accept-any-source")]
    OtherSource(SocketAddr),
    #[error("it is not under the device's key")]
    NotAuthentic,
}

impl DiscardReason {
    /// The value of the `reason` label in the metric that counts discarded datagrams.
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::Malformed(error) => error.label(),
            Self::NotAnswer => "not_an_answer",
            Self::Unexpected => "unexpected",
            Self::WrongShape => "wrong_shape",
            Self::OtherSource(_) => "wrong_source",
            Self::NotAuthentic => "not_authentic",
        }
    }
}

impl NoAnswer {
    pub(crate) fn is_about_keys(&self) -> bool {
        self.likely_cause.as_ref().is_some_and(LikelyCause::is_about_keys)
    }
}

impl LikelyCause {
    /// Whether the device replied that it needs a key, or that the key used is wrong.
    pub(crate) const fn is_about_keys(&self) -> bool {
        matches!(self, Self::KeyNeeded(_) | Self::WrongKey { .. })
    }
}

impl fmt::Display for NoAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, attempts, elapsed, likely_cause, .. } = self;
        let plural = if *attempts == 1 { "" } else { "s" };
        let seconds = elapsed.as_secs_f64();
        write!(f, "no answer from {address} to {attempts} attempt{plural} in {seconds:.1} s")?;
        likely_cause.iter().try_for_each(|cause| write!(f, ": {cause}"))
    }
}

fn explain_wrong_key(expected: &str, claimed: &str) -> String {
    let name = Printable(claimed);
    match claimed {
        "" => "it says that it has none".to_owned(),
        _ if claimed == expected => format!("it has one for `{name}` from another fleet key"),
        _ => format!("it says that it is `{name}`, not `{}`", Printable(expected)),
    }
}

impl std::error::Error for NoAnswer {}
