//! How a transaction ends, and why a datagram ends none.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::text::Printable;
use crate::wire::extension::{CatalogPage, LongRead};
use crate::wire::{Body, ParseError};

pub(crate) struct Answer<'a, Tag> {
    pub(crate) tag: Tag,
    pub(crate) body: Payload<'a>,
    /// Datagrams sent for it.
    pub(crate) attempts: u16,
    /// Since the first of them. Only after one attempt is this a round trip.
    pub(crate) elapsed: Duration,
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each answer an allocation")]
pub(crate) enum Payload<'a> {
    Body(Body<'a>),
    /// A value in it holds a colon, or a code is text, so nothing says where its items end. One
    /// that is asked for alone runs to the end of the answer.
    Ambiguous,
    CatalogPage(CatalogPage<'a>),
    LongRead(LongRead<'a>),
}

/// A request that ran out of retries. `Display` says what was tried, and what was noticed.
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
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LikelyCause {
    /// With the system's error number.
    Unsendable(i32),
    OtherSource(SocketAddr),
    Garbled(ParseError),
    /// With the name that the device says its key is for.
    KeyNeeded(Arc<str>),
    /// The device says that its key is for `claimed`, which is empty if it has none.
    WrongKey {
        expected: Arc<str>,
        claimed: Arc<str>,
    },
    SessionLost,
    /// Whatever answered a bound write is not the agent that it was bound to.
    OtherDevice,
}

/// A datagram that completes no transaction.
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
    /// The `reason` label under which it is counted.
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
    /// Whether the device is there, and wants another key than it was shown.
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

impl fmt::Display for LikelyCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unsendable(number) => {
                write!(f, "cannot send: {}", io::Error::from_raw_os_error(*number))
            }
            Self::OtherSource(other) => {
                write!(f, "an answer came from {other} instead, which accept-any-source would take")
            }
            Self::Garbled(error) => write!(f, "a datagram came back, but {error}"),
            Self::KeyNeeded(name) => write!(f, "it needs a key, the one for `{}`", Printable(name)),
            Self::SessionLost => {
                f.write_str("it says that the session has ended, as after a restart")
            }
            Self::OtherDevice => f.write_str("another device answered than the one that was read"),
            Self::WrongKey { claimed, .. } if claimed.is_empty() => {
                f.write_str("wrong key: it says that it has none")
            }
            Self::WrongKey { expected, claimed } if expected == claimed => {
                write!(
                    f,
                    "wrong key: it has one for `{}` from another fleet key",
                    Printable(claimed)
                )
            }
            Self::WrongKey { expected, claimed } => {
                let (expected, claimed) = (Printable(expected), Printable(claimed));
                write!(f, "wrong key: it says that it is `{claimed}`, not `{expected}`")
            }
        }
    }
}

impl std::error::Error for NoAnswer {}
