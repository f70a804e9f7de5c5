//! What a protocol provides for the master's end of a link.

use std::time::Instant;

use super::error::LoginError;
use crate::link::session::Session;
use crate::master::readings::{FleetState, Update};
use crate::master::{Device, Fleet, WriteOrder};
use crate::net::TlsServer;

/// The master's end of a link. Its first event is the login.
pub(crate) trait Host: Session<Event: Send> + Send + Sized + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;

    /// A session by the fleet's settings, and the TLS that comes before it.
    fn open(now: Instant, fleet: &Fleet) -> Option<(Self, Option<TlsServer>)>;

    fn identify<'r>(
        first: &Self::Event,
        fleet_state: &'r FleetState,
    ) -> Result<&'r Device, LoginError>;

    fn refuse(&mut self, first: &Self::Event, refusal: &LoginError);

    /// Applies an event of a device that has logged in, the first one too.
    fn apply(
        &mut self,
        now: Instant,
        event: Self::Event,
        update: &mut Update<'_>,
    ) -> Result<(), Unlisted>;

    fn is_ready_to_write(&self) -> bool;

    fn write(&mut self, now: Instant, order: WriteOrder);

    /// Ends the write that is under way, if one is. If it has not left, it never does.
    fn abort_write(&mut self, reason: &str);
}

/// Names the topic or path of a value that has no entry.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unlisted(pub(in crate::link) String);
