//! ULEP: one-byte headers, 63 numbered topics and one key for all devices.

mod caller;
mod data;
pub(crate) mod frame;
#[cfg(feature = "master")]
pub(crate) mod host;
#[cfg(test)]
#[cfg(feature = "master")]
mod tests;

pub(crate) use caller::{Login, UlepCaller};
pub(crate) use frame::Mode;
