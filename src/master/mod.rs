//! The master: polls a fleet, and keeps the latest readings.

mod fleet;
mod handle;
mod poll;
pub(crate) mod readings;
mod write;

pub(crate) use self::fleet::{
    DEFAULT_LISTEN, Device, Endpoint, Fleet, Profile, Shard, UTP_PORT, UlepSettings, UtpSettings,
    write_label,
};
pub(crate) use self::handle::Master;
pub(crate) use self::write::{WriteOrder, WriteOutcome};
