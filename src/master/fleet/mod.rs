//! Who is in the fleet, and how to reach them.

mod device;
mod found;
mod listed;
mod membership;
mod networks;
mod shard;
#[cfg(test)]
mod tests;

pub(crate) use self::device::{
    Device, Endpoint, Labels, Profile, replace_control, write_label, write_label_value,
};
pub(super) use self::found::FoundDevices;
pub(crate) use self::listed::{
    CatalogLimits, Fleet, HttpSettings, IotSettings, Links, UlepSettings, UtpSettings,
};
pub(crate) use self::membership::{Change, DeviceId, Members, Membership};
pub(crate) use self::networks::{Network, Networks};
pub(crate) use self::shard::Shard;
