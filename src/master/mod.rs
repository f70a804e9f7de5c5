//! The master: polls a fleet, and keeps the latest readings.

pub(crate) mod catalog;
mod config;
mod device;
mod dns;
mod fleet;
mod handle;
mod poll;
pub(crate) mod readings;
mod schedule;
mod sweep;
mod watch;
mod write;

pub(crate) use self::config::{
    Configuration, DEFAULT_LISTEN, FleetSource, Loaded, PollTarget, UTP_PORT,
};
pub(crate) use self::device::Received;
pub(crate) use self::fleet::{
    Device, DeviceId, Endpoint, Fleet, Shard, UlepSettings, UtpSettings, replace_control,
    write_label, write_label_value,
};
pub(crate) use self::handle::{Master, Presence};
pub(crate) use self::sweep::Sweeper;
pub(crate) use self::watch::Watcher;
pub(crate) use self::write::{Recipient, WriteOrder, WriteOutcome};
