//! The latest readings: written by the poller and the links, read by the exporters.

mod connection;
mod device_state;
mod fleet_state;
mod latest;
mod notifier;
mod presence;
mod rtt_history;
mod status;
mod update;

pub(crate) use self::fleet_state::{DeviceIndex, FleetState};
pub(crate) use self::latest::Readings;
pub(crate) use self::notifier::{Now, Observer, StatusChange};
pub(crate) use self::presence::Presence;
pub(crate) use self::rtt_history::{PollTiming, RttHistory};
pub(crate) use self::status::{
    Counts, EntryError, Health, Identity, Slot, Statistic, Status, slot_for,
};
pub(crate) use self::update::Update;
