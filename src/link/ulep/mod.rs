//! ULEP: one-byte headers, 63 numbered topics and one key for all devices.

mod caller;
mod data;
pub(crate) mod frame;
#[cfg(feature = "master")]
mod host;
#[cfg(test)]
#[cfg(feature = "master")]
mod tests;

pub(crate) use caller::{Login, UlepCaller};
pub(crate) use frame::Mode;
#[cfg(feature = "master")]
pub(crate) use host::UlepHost;

const PROTOCOL: &str = "ULEP";
const LABEL: &str = "ulep";
