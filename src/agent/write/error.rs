//! Why a write is not made, or not known to be.

use std::time::Duration;

use crate::agent::answer::Unresolved;
use crate::list::Misfit;
use crate::text::Printable;
use crate::wire::Code;

/// A write starts within this time of its arrival, or never. By default a master waits 4 s after
/// its last try, so none starts once its caller has been told.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// How a write ended.
pub(crate) type WriteResult = Result<(), WriteError>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error(transparent)]
    Unresolved(#[from] Unresolved),
    #[error("`{entry}` is not written: {cause}")]
    Refused { entry: String, cause: Cause },
    #[error("`{entry}` may have been written: {cause}")]
    Unconfirmed { entry: String, cause: Cause },
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("it is read-only")]
    ReadOnly,
    #[error("it is local-write, and the sender is no program on this host")]
    NotLocal,
    #[error("the sender is not covered by --allow-write, or its key only reads")]
    NotAllowed,
    #[error("the value does not fit: {0}")]
    Misfit(Misfit),
    #[error("the writer takes its index for another entry")]
    OtherEntry,
    #[error("too many writes are waiting")]
    QueueFull,
    #[error("the program refused it: {}", Printable(.0))]
    Vetoed(String),
    #[error("it cannot be stored: {0}")]
    Store(String),
    #[error("its sink failed: {}", Printable(.0))]
    Sink(String),
    #[error("a reload changed the entry while the write waited")]
    Reloaded,
    #[error("it could not start within {:?} of its arrival", LONGEST_WAIT)]
    Overdue,
    #[error("the agent is stopping")]
    Stopping,
}

impl WriteError {
    pub(crate) fn new(entry: &str, cause: Cause) -> Self {
        Self::Refused { entry: entry.to_owned(), cause }
    }
}

/// `None` if the write may have acted, which no code says.
pub(crate) fn code_of(result: &WriteResult) -> Option<Code> {
    match result {
        Ok(()) => Some(Code::OK),
        Err(WriteError::Unresolved(unresolved)) => Some(unresolved.code()),
        Err(WriteError::Refused { .. }) => Some(Code::REFUSED),
        Err(WriteError::Unconfirmed { .. }) => None,
    }
}
