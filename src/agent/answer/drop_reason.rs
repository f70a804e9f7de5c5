//! Why a datagram gets no answer.

use crate::wire::ParseError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DropReason {
    #[error("the sender is not covered by --allow-read")]
    NotAllowed,
    #[error("the sender is over the rate limit")]
    RateLimited,
    #[error(transparent)]
    Malformed(#[from] ParseError),
    #[error("it is an answer")]
    NotRequest,
    #[error("it repeats a write that is still being applied")]
    BeingApplied,
}

impl DropReason {
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::NotAllowed => "not_allowed",
            Self::RateLimited => "rate_limited",
            Self::Malformed(error) => error.label(),
            Self::NotRequest => "not_a_request",
            Self::BeingApplied => "write_in_progress",
        }
    }
}
