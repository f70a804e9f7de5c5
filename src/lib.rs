//! MarathonTP: a small text protocol over UDP for reading and writing a device's numbered values.

pub mod agent;
mod input;
pub mod list;
mod net;
#[cfg(test)]
mod testing;
mod throttle;
mod watchdog;
pub mod wire;

pub use input::FileError;
