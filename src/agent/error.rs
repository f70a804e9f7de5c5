//! How an agent fails.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

/// Why an agent cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An address cannot be listened on.
    #[error("cannot listen on {address}: {cause}")]
    Bind {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// A socket failed.
    #[error("cannot receive: {0}")]
    Socket(io::Error),
    /// The named entry has `persist`, but there is no place to keep its value.
    #[error("`{0}` has persist = true, which needs a state directory (--state-dir)")]
    NoStateDirectory(String),
    /// The state directory cannot be used.
    #[error("cannot keep state in {}: {cause}", .directory.display())]
    State {
        /// The directory.
        directory: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
}
