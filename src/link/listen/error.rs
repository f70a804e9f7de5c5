//! Why a connection ends without a login.

use crate::link::session::Ended;

pub(super) enum LoginFailure {
    Refused(LoginError),
    Ended(Ended),
    /// Newer connections took its slot.
    Evicted,
}

/// Why the master refuses a login.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LoginError {
    #[error("its first message is no login")]
    NoLogin,
    /// With who it claims to be.
    #[error("{0} gave the wrong key")]
    WrongKey(String),
    #[error("{0} is not in the fleet")]
    UnknownDevice(String),
    #[error("the master is short of file descriptors; raise its limit (LimitNOFILE)")]
    NoRoom,
    #[error("a reload has just changed the device")]
    Reloaded,
}
