//! The latest readings: written by each device's state machine, read by the exporters.

mod fleet_state;
mod identity;
mod notifier;
mod report;
mod rtt_history;
mod slot;
mod status;
mod values;

pub(crate) use self::fleet_state::{DeviceIndex, FleetState, Readings};
pub(crate) use self::identity::{Identity, IdentityPart};
pub(crate) use self::notifier::{Notifier, Now, Observer, StatusChange};
pub(crate) use self::report::{Report, Update};
pub(crate) use self::rtt_history::{PollTiming, RoundTrip, RttHistory};
pub(crate) use self::slot::{EntryError, Slot, slot_for};
pub(crate) use self::status::{
    Counts, DownCause, Health, Statistic, Statistics, Status, Timestamp,
};
