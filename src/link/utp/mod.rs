//! uTP, the protocol of the unitdb broker: its client side.

mod client;
mod fetches;
pub(crate) mod frame;
mod publisher;
mod requests;
#[cfg(test)]
#[cfg(all(feature = "ulep", feature = "iot"))]
mod tests;
mod topic;
mod uplink;

pub(crate) use self::client::Event;
pub(crate) use self::publisher::Publisher;
pub(crate) use self::topic::Pattern;
pub(crate) use self::uplink::{ClientId, Uplink};
