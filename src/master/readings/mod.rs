//! The latest readings: written by the poller and the links, read by the exporters.

mod connection;
mod device_state;
mod fleet_state;
mod identity;
mod latest;
mod notifier;
mod presence;
mod rtt_history;
mod slot;
mod status;
mod timestamp;
mod update;
mod values;

pub(crate) use self::fleet_state::{DeviceIndex, FleetState};
pub(crate) use self::identity::{Identity, IdentityPart};
pub(crate) use self::latest::Readings;
pub(crate) use self::notifier::{Now, Observer, StatusChange};
pub(crate) use self::presence::Presence;
pub(crate) use self::rtt_history::{PollTiming, RoundTrip, RttHistory};
pub(crate) use self::slot::{EntryError, Slot, slot_for};
pub(crate) use self::status::{Counts, DownCause, Health, Statistic, Status};
pub(crate) use self::timestamp::Timestamp;
pub(crate) use self::update::Update;
