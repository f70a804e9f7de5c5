//! Why a datagram gets no answer.

use crate::secure::Rejection;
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
    #[error("it is in clear, and the sender is not covered by --allow-clear")]
    KeyNeeded,
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("it has come before")]
    Replayed,
    #[error("it is a write for another run of the agent, which may have applied it")]
    OtherRun,
    #[error("it is a write that has come from another address before, as when a NAT changes ports")]
    OtherAddress,
    #[error("it repeats a write that may have acted")]
    Unconfirmed,
    #[error("it is a write that has waited too long in the socket")]
    Overdue,
}

impl DropReason {
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::NotAllowed => "not_allowed",
            Self::RateLimited => "rate_limited",
            Self::Malformed(error) => error.label(),
            Self::NotRequest => "not_a_request",
            Self::BeingApplied => "write_in_progress",
            Self::KeyNeeded => "key_needed",
            Self::Rejected(rejection) => rejection.label(),
            Self::Replayed => "replayed",
            Self::OtherRun => "other_run",
            Self::OtherAddress => "other_address",
            Self::Unconfirmed => "write_unconfirmed",
            Self::Overdue => "write_overdue",
        }
    }

    /// Whether it is no news: on a slow or failed sink, a restart or a network that repeats.
    pub(crate) const fn is_usual(self) -> bool {
        matches!(
            self,
            Self::BeingApplied
                | Self::Unconfirmed
                | Self::Replayed
                | Self::Rejected(Rejection::NoSession)
        )
    }
}
