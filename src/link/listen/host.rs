//! What a protocol provides for the master's end of a link.

use std::time::{Duration, Instant};

use super::error::LoginError;
use super::pending_write::Departure;
use crate::link::session::Session;
use crate::list::ExchangeList;
use crate::master::readings::{DeviceIndex, FleetState};
use crate::master::{Fleet, Received, WriteOrder};
use crate::net::TlsServer;

/// The master's end of a link. Its first event is the login.
pub(crate) trait Host: Session<Event: Send> + Send + Sized + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;

    /// A session by the fleet's settings, and the TLS that comes before it.
    fn open(now: Instant, fleet: &Fleet) -> Option<(Self, Option<TlsServer>)>;

    fn identify(first: &Self::Event, fleet_state: &FleetState) -> Result<DeviceIndex, LoginError>;

    fn refuse(&mut self, first: &Self::Event, refusal: &LoginError);

    /// Answers an event of a device that has logged in, the first one too, and says what it means by
    /// the fleet's `list`.
    fn interpret(&mut self, event: Self::Event, list: &ExchangeList) -> Result<Received, Unlisted>;

    /// After so long without a frame, the session ends.
    fn longest_silence(&self) -> Duration;

    fn is_ready_to_write(&self) -> bool;

    fn write(&mut self, now: Instant, order: WriteOrder);

    /// Takes the write that is under way, and says whether it has left. If it has not, it never does.
    fn abort_write(&mut self) -> Option<(WriteOrder, Departure)>;
}

/// Names the topic or path of a value that has no entry.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unlisted(pub(in crate::link) String);
