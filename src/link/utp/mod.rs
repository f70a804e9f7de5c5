//! uTP, the protocol of the unitdb broker: its client side.

mod client;
mod client_id;
mod fetches;
pub(crate) mod frame;
mod keys;
mod publisher;
mod queue;
mod requests;
#[cfg(test)]
#[cfg(all(feature = "ulep", feature = "iot"))]
mod tests;
mod topic;
mod uplink;

pub(crate) use client::Event;
pub(crate) use client_id::ClientId;
pub(crate) use publisher::Publisher;
pub(crate) use topic::Pattern;
pub(crate) use uplink::Uplink;
