//! An agent that dials out: it reports changes, takes writes, and comes back after a break.

mod caller;
mod dialer;
mod master_connection;
mod reports;

pub(crate) use caller::Caller;
#[cfg(test)]
pub(super) use caller::pages;
pub(super) use caller::{RejectedWrite, Write};
pub(crate) use dialer::Dialer;
