//! Keys, and the sessions that carry packets under them. It is handed bytes and the time, and
//! does no I/O. `docs/protocol.md` has the wire form.

mod acceptor;
mod channel;
#[cfg(feature = "keys")]
#[cfg_attr(feature = "https", path = "ring_cipher.rs")]
mod cipher;
#[cfg_attr(not(feature = "keys"), path = "no_crypto.rs")]
mod crypto;
mod datagram;
mod initiator;
mod key;
mod key_file;
mod session_table;
#[cfg(test)]
#[cfg(feature = "keys")]
mod tests;
mod window;

use std::time::Duration;

pub(crate) use acceptor::{Accepted, Acceptor, Opened, Rejection};
pub(crate) use channel::{Channel, SessionState};
pub(crate) use datagram::{Reply, ReplyKind, SessionId, Token, is_keyed, overhead};
pub(crate) use initiator::SealedRequest;
pub use key::{DeviceKey, FleetKey};
pub(crate) use key::{Key, Role};

/// When an agent ends a session.
const SESSION_LIFETIME: Duration = Duration::from_secs(2 * 60 * 60);
