//! Why a client's call fails.

use std::io;

use super::NoAnswer;
use crate::wire::FormatError;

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
    /// The request has no form on the wire, so nothing was sent.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The device stayed silent. A write may still have been applied.
    #[error(transparent)]
    NoAnswer(#[from] NoAnswer),
    /// The socket failed.
    #[error(transparent)]
    Socket(#[from] io::Error),
}
